duration = { $count } { $unit ->
    [day] { $count ->
        [one] día
       *[other] días
    }
    [hour] { $count ->
        [one] hora
       *[other] horas
    }
    [minute] { $count ->
        [one] minuto
       *[other] minutos
    }
   *[second] { $count ->
        [one] segundo
       *[other] segundos
    }
}
duration-away = { $count } { $unit ->
    [day] { $count ->
        [one] día
       *[other] días
    }
    [hour] { $count ->
        [one] hora
       *[other] horas
    }
    [minute] { $count ->
        [one] minuto
       *[other] minutos
    }
   *[second] { $count ->
        [one] segundo
       *[other] segundos
    }
}
time-just-now = hace un momento
time-ago = hace { $span }
time-ahead = dentro de { $span }
time-for = durante { $span }
time-until = hasta el { $date }
