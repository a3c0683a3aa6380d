duration = { $count } { $unit ->
    [day] { $count ->
        [one] jour
       *[other] jours
    }
    [hour] { $count ->
        [one] heure
       *[other] heures
    }
    [minute] { $count ->
        [one] minute
       *[other] minutes
    }
   *[second] { $count ->
        [one] seconde
       *[other] secondes
    }
}
duration-away = { $count } { $unit ->
    [day] { $count ->
        [one] jour
       *[other] jours
    }
    [hour] { $count ->
        [one] heure
       *[other] heures
    }
    [minute] { $count ->
        [one] minute
       *[other] minutes
    }
   *[second] { $count ->
        [one] seconde
       *[other] secondes
    }
}
time-just-now = à l’instant
time-ago = il y a { $span }
time-ahead = dans { $span }
time-for = pendant { $span }
time-until = jusqu’au { $date }
