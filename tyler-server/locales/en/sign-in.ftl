# The front page
front-title = Sign in
front-signed-in = You are signed in.
front-to-networks = Go to my networks
front-followed = This phone is followed.
front-let-phone-in = Let it in
front-only-admin-gets-link = The server cannot store changes just now, so only an admin can get a link.
front-only-admin-authorizes = The server cannot store changes just now, so only an admin can authorize a network.
front-nobody-gets-link = The server cannot store changes just now, so nobody can get a link.
front-nobody-authorizes = The server cannot store changes just now, so nobody can authorize a network.
front-still-works = Networks that are authorized still work.
front-email = Email address
front-mistyped = That is not an email address. Write it like name@example.com.
front-send = Email me a link
front-ask-for-invitation = Ask the admin for an invitation. It is a link that lets your network in.
front-been-here = Been here before? Open this page in the browser that you used then.
front-use-code = Use an admin's recovery code
front-code = Recovery code
front-wrong-code = That code is mistyped, used or no longer good. Check its 16 letters and digits, or try another.
front-continue = Continue

# After asking for a link
sent-title = Check your email
sent-on-its-way = If we know that address, a link is on its way. It works once, and is good for { $lifetime }.
sent-where = Open it while you are on the Wi-Fi that you want to use.
sent-nothing = Nothing after a minute or two? Look in your spam folder.
sent-try-again = Try again
sent-nothing-sent = Nothing was sent
sent-cannot-store = The server cannot store changes just now
sent-only-to-admin = No link was sent, unless that address is an admin's. Networks that are authorized still work. Tell the admin, and try again later.
sent-to-nobody = No link was sent. Networks that are authorized still work. Tell the admin, and try again later.

# Links that do not work
link-used = This link has already been used
link-used-text = Each link works once. Ask for a new one.
link-expired = This link has expired
link-expired-text = A link works only for a short while. Ask for a new one.
link-forged = This link is not valid
link-forged-text = It may have been cut short. Copy all of it, or ask for a new one.
link-signed-in-already = This browser is signed in already. Go back to the start, and on to your networks.
link-ask-for-invitation = Each link works once, and not for long. Ask the admin for a new invitation. If you are the admin, run tyler-server login-link on the server, or use a recovery code at the start.

# The confirmation
confirm-heading = Let this network in?
confirm-sign-in = Sign in?
confirm-code-opens-nothing = This code opens nothing
confirm-signed-in = You are signed in as { $member }.
confirm-signed-on = You are signed on as { $member }.
confirm-signs-out = This browser is signed in as { $member }. Going on uses up the invitation and replaces that sign-in.
confirm-invitation = This invitation works once, and keeps this browser signed in. If a chat app opened it, first switch to your usual browser.
confirm-code = This uses up the recovery code. It does not sign you in.
confirm-other-browser = You asked for the link in another browser. It works here too, but this browser will not be signed in.
confirm-wrong-browser = This is not the browser that asked for the link, so it cannot be signed in. Open the link there, or ask for a new one from this browser.
confirm-authorize = Authorize
confirm-cancel = Cancel
confirm-untrusted = Not on a network you trust?
confirm-only-sign-in = Only sign in
confirm-code-still-good = Your code is still good.
confirm-link-still-good = Your link is still good.
confirm-code-no-list = A recovery code puts an address on your standing lists, and you have none.
confirm-by-request = Signing in opens nothing by itself for you. Once you are signed in, you can ask for the access that you need.
confirm-no-list = Signing in opens nothing by itself, since nothing is shared with you just now. Ask the admin for access.
confirm-nothing-authorized = Nothing was authorized.
confirm-link-cannot-sign-in = This link cannot sign in this browser.
confirm-code-cannot-sign-in = A recovery code cannot sign you in.

# Single sign-on
sso-stranger = You are not a member here
sso-stranger-text = You are signed on as { $name }. Ask an admin to add you.
sso-nobody = You are not signed on
sso-start-again = Nothing was changed. Start again.
sso-garbled = Single sign-on did not name one person
sso-garbled-text = Show this to the admin:

# Other things that go wrong
address-refused = This address cannot be authorized
address-blocked = The address { $address } is blocked, so it cannot be given access. Try another network, or ask an admin.
address-unusable = The server cannot tell which network you are on. Show this to the admin:
notice-back = Back to the start
notice-not-found = There is no such page
notice-not-found-text = Check the address.
notice-out-of-date = This form is out of date
notice-out-of-date-text = Nothing was changed. Open the page again and repeat what you did.
notice-too-fast = Too many tries
notice-too-fast-text = Wait { $wait } and try again.
notice-other-site = This form was refused
notice-other-site-text = It was sent from another site, so nothing was changed.
notice-failed = That did not work
notice-failed-text = The server cannot store changes just now. Try again later, and tell the admin if this lasts.
