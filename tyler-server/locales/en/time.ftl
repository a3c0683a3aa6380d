duration = { $count } { $unit ->
    [day] { $count ->
        [one] day
       *[other] days
    }
    [hour] { $count ->
        [one] hour
       *[other] hours
    }
    [minute] { $count ->
        [one] minute
       *[other] minutes
    }
   *[second] { $count ->
        [one] second
       *[other] seconds
    }
}
# The same after “in” and before “ago”, where some languages need another case.
duration-away = { $count } { $unit ->
    [day] { $count ->
        [one] day
       *[other] days
    }
    [hour] { $count ->
        [one] hour
       *[other] hours
    }
    [minute] { $count ->
        [one] minute
       *[other] minutes
    }
   *[second] { $count ->
        [one] second
       *[other] seconds
    }
}
time-just-now = just now
time-ago = { $span } ago
time-ahead = in { $span }
# A page shows the first, until its script puts the second in its place.
time-for = for { $span }
time-until = until { $date }
