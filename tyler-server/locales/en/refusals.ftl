# Commands and the API print the English, after a program's name. A page adds the capital and the full stop.
refusal-typed-text = the { $what } must be one line of at most { $longest } characters
refusal-duration = { $text } is not a duration from 1s to 3650d; write it like 90m, 8h or 30d
refusal-not-open = that access is not open to you; ask an admin
refusal-no-member = { $email } is not a member; `member add` makes one
refusal-signed-out = you were signed out; sign in
refusal-recovery-code = that recovery code no longer works; try another
refusal-grant-cap = there can be at most { $most } live grants; revoke some first
refusal-entry-cap = there can be at most { $most } live grants, counting a network once for each of its lists; revoke some first
refusal-network-cap = a member may have { $most } networks, and that many are in use; remove one first
refusal-network-gone = that network is no longer among yours
refusal-device-cap = a member may have { $most } device tokens; revoke one first
refusal-device-gone = that device token was revoked; make another
refusal-phone-cap = a member may have { $most } followed phones; stop following one first
refusal-phone-gone = that phone is no longer followed
refusal-request-cap = you can have { $most } requests waiting or running at once; end one first
refusal-request-over = that access is over; ask for it again
refusal-request-settled = that request is no longer waiting: it was decided, withdrawn, or lapsed
refusal-not-approver = only the list's approvers decide, and never on their own request
refusal-no-decision = choose Approve or Deny
refusal-not-by-request = that list is not by request; authorize the network instead
refusal-too-long = access to { $list } can reach at most { $most } ahead; ask for { $room } or less
refusal-needs-reason = access to { $list } needs a reason; say in a few words what this is for
refusal-already-waiting = a request for this is waiting already; withdraw it to ask for something else
refusal-lapsed-at-once = the request lapsed at once
refusal-no-approver = access to { $list } has no approver but you; ask an admin to name another
refusal-moved = your address changed since the last page; check it and ask again

# These are for pages only.
refusal-heading = Nothing was changed
refusal-for-admin = Show this to the admin: { $detail }
