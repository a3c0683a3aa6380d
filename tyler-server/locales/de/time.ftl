duration = { $count } { $unit ->
    [day] { $count ->
        [one] Tag
       *[other] Tage
    }
    [hour] { $count ->
        [one] Stunde
       *[other] Stunden
    }
    [minute] { $count ->
        [one] Minute
       *[other] Minuten
    }
   *[second] { $count ->
        [one] Sekunde
       *[other] Sekunden
    }
}
duration-away = { $count } { $unit ->
    [day] { $count ->
        [one] Tag
       *[other] Tagen
    }
    [hour] { $count ->
        [one] Stunde
       *[other] Stunden
    }
    [minute] { $count ->
        [one] Minute
       *[other] Minuten
    }
   *[second] { $count ->
        [one] Sekunde
       *[other] Sekunden
    }
}
time-just-now = gerade eben
time-ago = vor { $span }
time-ahead = in { $span }
time-for = für { $span }
time-until = bis zum { $date }
