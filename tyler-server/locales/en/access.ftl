# Several names. The second form comes before the sound “i”.
names-and = { $names } and { $last }
names-and-i = { $names } and { $last }
names-and-more = { $names } and { $count } more
names-and-unnamed = { $names } and more

# Before authorizing
offer-reach = Everything on this Wi-Fi will be able to reach { $names }, for { $lifetime }.
offer-access = Everything on this Wi-Fi will have access, for { $lifetime }.
offer-address = Your address here is { $address }.
offer-range = The rest of its network, { $range }, comes in with it.
offer-maybe-second = If this network also has an { $family } address, that will be authorized too.
offer-second = This network's { $family } address, { $address }, will be authorized too.
offer-second-shared = That second address looks shared with many other people, who would get in too.
offer-shared = This address looks shared with many other people, as on a mobile network, a VPN or iCloud Private Relay. They would get in too, and your address may soon change. Use your home Wi-Fi with any VPN or relay off, if you can.
offer-limit = { $cap ->
    [one] You have reached the limit of { $cap } network.
   *[other] You have reached the limit of { $cap } networks.
}
offer-one-must-go = One must go. Unless you choose another, it is { $network }.
offer-which = Network to remove
offer-removes = Authorizing this one removes { $networks }. To keep that, first remove another under My networks.
offer-network = { $name }, added { $added }
offer-hidden-network = the network that begins with { $start } and was added { $added }
offer-moved = Your address changed since the last page, so nothing was authorized yet. Check it and confirm again.
offer-at-limit = Nothing was authorized yet: you have reached the limit on networks.

# The result. $until is “until 21 March” or “for 80 days”.
result-title = Authorized
result-open = You're in.
result-partly-open = Only partly open so far.
result-waiting = Almost there…
result-stuck = Not confirmed yet.
result-unknown = It should work now.
result-ended = This access has ended.
result-elsewhere = You are on another network now.
result-elsewhere-text = This page was about the network that was authorized, not the one that you are using.
result-can-reach = Everything on this Wi-Fi can now reach { $names }, { $until }.
result-may-reach = Everything on this Wi-Fi is allowed to reach { $names }, { $until }.
result-has-access = Everything on this Wi-Fi now has access, { $until }.
result-is-allowed = Everything on this Wi-Fi is allowed in, { $until }.
result-second-shared = This network's second address looks shared with many other people, who can now get in too.
result-second-refused = Some devices here may not get in. This network's { $family } address was not authorized, because you have reached the limit on networks. Remove one and authorize again.
result-no-tv = A TV or console may not get in: this covers IPv6 only, and many of them use IPv4.
result-one-family = This covers { $family } only. A device here that connects by { $other } is not let in.
result-other-link = If one cannot connect, open a new link on that device.
result-other-code = If one cannot connect, use another code on that device.
result-other-invitation = If one cannot connect, ask the admin for an invitation to open on that device.
result-replaced = To make room, { $name } was removed.
result-replaced-another = To make room, one of your other networks was removed.
result-next = You can close this page, and open the app or site as usual.
result-reminder = You will get a mail before your access ends.
result-no-reminder = There is no reminder before your access ends.
result-come-back = To renew it, or if it stops working, come back in this browser. Bookmark My networks for that.
result-sign-in-ends = This sign-in lasts { $duration }. To renew your access after that, or from a new address, you need a new link. An admin can use a recovery code instead.
result-codes-left = That code is used up, and you have { $left } left. On the server, { $codes } prints a fresh set, and { $link } signs you in.
result-details = Details
result-address = { $address } has been authorized.
result-second = This network's { $family } address, { $address }, is authorized too.

# What the servers say
progress-title = Your access
progress-count = { $total ->
    [one] It is open on { $open } of { $total } server.
   *[other] It is open on { $open } of { $total } servers.
}
progress-checked = It is open, with no server to wait for.
progress-unknown = No server can confirm it here, so give it a try. If it does not work, tell the admin.
progress-unconfirmed = { $names } should work too, but no server can confirm that here.
progress-rest-unconfirmed = Anything else that is shared with you should work too, but no server can confirm that here.
progress-ended = Nothing is open through it any more.
progress-offline = { $count ->
    [one] { $count } server is offline, and will catch up when it is back.
   *[other] { $count } servers are offline, and will catch up when they are back.
}
progress-failing = { $count ->
    [one] { $count } server reported a problem; tell the admin.
   *[other] { $count } servers reported a problem; tell the admin.
}
progress-fetching = { $count ->
    [one] { $count } server looks for changes only from time to time, so this can take a while.
   *[other] { $count } servers look for changes only from time to time, so this can take a while.
}
progress-waiting = { $count ->
    [one] Waiting to hear from { $count } server.
   *[other] Waiting to hear from { $count } servers.
}
progress-check-again = Check again
progress-expired = This page has expired
progress-expired-text = Sign in to see your networks.

# A member's own page
home-title = My networks
home-no-list = Nothing is shared with you just now
home-no-list-text = Ask the admin for access, and then come back to this page.
home-only-requests = Your access is by request only
home-unused-networks = Networks from before
home-not-in-use = Not in use
home-unused-devices = Device tokens
home-is-it-a-home = Is this network a home?
home-authorize = Authorize this network
home-networks = Authorized networks
home-none = None yet.
home-count = { $count } of at most { $cap }.
home-full = Another one would replace one of these, and you can choose which.
home-this-network = This network
home-unnamed = Network without a name
home-this-one = this one
home-by-device = device
home-lasts = Access { $until }
home-added = added { $when }
home-add-label = Give it a name
home-change-label = Change the name
home-label = Name
home-label-example = Home
home-save = Save
home-saved = Saved the name.
home-renew = Renew
home-renewed = Renewed { $name }. It now ends { $when }.
home-remove = Remove
home-remove-heading = Remove { $name }?
home-remove-text = Every device there loses its access at once, unless someone else has authorized it too.
home-removed = Removed { $name }.
home-devices = Does your address keep changing?
home-devices-text = With a device token, a router or an always-on computer keeps your home authorized for you.
home-revoke = Revoke
home-device-name = Device name
home-device-example = Router
home-create-token = Create token

# When a network was last used
use-today = used today
use-not-for = used, but not for { $span }
use-not-in = not used in { $span }
use-seen = seen in use { $span } ago
use-may-end = It has seen no traffic, so it may end in { $span }. To keep it, use it again or press Renew.
