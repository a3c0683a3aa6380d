# Signing in
passkey-sign-in = Sign in with a passkey
passkey-not-used = No passkey was used. Try again, or sign in another way.
passkey-refused = This passkey does not work here
passkey-refused-mail = It may have been removed. Go back to the start, and ask for a link.
passkey-refused-no-mail = It may have been removed. Sign in another way, or ask the admin for an invitation.
passkey-come-back = To renew it, or from a new address, come back and sign in with your passkey.
passkey-too-late = This try is over
passkey-too-late-text = It took too long, or was sent twice. Nothing was changed. Start again.

# Adding and removing
passkey-title = Passkeys
passkey-about = A passkey signs you in with your fingerprint, face or PIN, without a link.
passkey-offer = Next time, sign in with your fingerprint, face or PIN in place of a link. Add a passkey only on a device of your own.
passkey-offer-needed = The admin panel and approvals need a passkey. Add yours now.
passkey-name = Name of the passkey (optional)
passkey-add = Add a passkey
passkey-added = Added the passkey { $name }.
passkey-not-made = No passkey was made. The device needs a screen lock or a PIN. You can try again.
passkey-held = This device has one of your passkeys already.
passkey-not-added = The passkey was not added
passkey-not-added-text = Try another device, or show this to the admin:
passkey-since = added { $when }
passkey-used = last used { $when }
passkey-through-server = added through the server
passkey-other-host = It was made for { $host }, and does not work here.
passkey-does-not-count = It signs you in, but opens neither the admin panel nor approvals.
passkey-remove-heading = Remove the passkey { $name }?
passkey-remove-text = You are signed out in every other browser. Your networks, devices, followed phones and other passkeys stay; if a device was lost, look through them too.
passkey-remove-unused = It does not work here, so nothing else changes.
passkey-remove-current = You are signed in with it, so this browser loses the admin panel and approvals until you sign in with another of your passkeys.
passkey-remove-last = It is your last passkey for the admin panel and approvals. They stay closed to you until you add another with a link from tyler-server login-link.
passkey-removed = Removed the passkey { $name }. You can delete it from your device too.

# Where admins and approvers must use one
passkey-needed = This page needs a passkey
passkey-needed-text = You are signed in, and can authorize your networks.
passkey-needed-use = For the admin panel and approvals, and to change your passkeys, sign in with your passkey. If it is lost, open a link made on the server by { $command }.
passkey-needed-use-or-add = For the admin panel and approvals, sign in with your passkey, or add a new one now.
passkey-needed-add = For the admin panel and approvals, add a passkey now.
passkey-needed-link = The admin panel and approvals need a passkey that was added through the server. Open a link made there by { $command }, and add one within an hour.
passkey-unusable = This browser cannot use a passkey here. It needs JavaScript, and the address { $url }.

# Refusals
refusal-passkey-sign-in = this sign-in cannot change your passkeys; sign in with one of them, or with a new link from tyler-server login-link
refusal-passkey-cap = you have { $most } passkeys, which is the limit; remove one first
refusal-passkey-known = this passkey was added already
refusal-passkey-gone = this passkey has been removed or changed meanwhile; open the page again
