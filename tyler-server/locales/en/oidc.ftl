# Signing in at the OpenID provider, whose name is $name
oidc-sign-in = Sign in with { $name }
oidc-another-account = Use another account
oidc-not-you = Not you?
oidc-no-account = No account there? Ask the admin for an invitation.
oidc-not-done = That did not work
oidc-failed = Signing in with { $name } failed, and nothing was changed. Try again in a moment, or sign in another way. If it keeps failing, show this to the admin:
oidc-declined = You cancelled, or { $name } does not let you use this site. If you did not cancel, show this to the admin:
oidc-out-of-date = This sign-in is out of date
oidc-out-of-date-text = It was used already, took too long, or began in another browser. Nothing was changed. If you start again, stay in this browser and allow its cookies.
oidc-needs-tie-with-mail = Admins and approvers must connect their account first. Sign in with a mailed link, and press Connect { $name } under My networks.
oidc-tied-by-email = Your sign-in rests on the email address that { $name } gave, which never carries an admin's or approver's rights. If you have those, sign in with a link from tyler-server login-link, and then connect { $name } under My networks.
oidc-tied-by-email-with-mail = Your sign-in rests on the email address that { $name } gave, which never carries an admin's or approver's rights. If you have those, sign in with a mailed link, and then connect { $name } under My networks.

# Refusals. The page adds the last full stop
oidc-no-email = your account at { $name } has no email address that can be used here. Show this to the admin
oidc-unverified = the address { $email } is not verified at { $name }. Verify it there, or sign in another way and connect { $name } under My networks
oidc-stranger = you are signed in at { $name } as { $email }, who is not a member here. Ask an admin to add you
oidc-needs-tie = admins and approvers must connect their account first. Sign in with a link from tyler-server login-link, and press Connect { $name } under My networks
oidc-tied-to-another = another account at { $name } is connected to { $email }. Sign in with that one, or ask an admin to disconnect it
oidc-not-in-group = your account at { $name } is not shown as part of the group that may sign in here. Ask an admin to add you to it
oidc-left = you are no longer in the group at { $name } that made you a member, so your access has ended. If that is a mistake, ask an admin
oidc-taken = that account at { $name } is connected to another member. Try again with your own
oidc-weaker-sign-in = this sign-in cannot change your connection to { $name }. Sign in with { $name }, or ask an admin to disconnect it
oidc-stays-connected = you are a member by a group at { $name }, so only an admin can disconnect it
oidc-not-connected = no account at { $name } is connected, so there is nothing to disconnect
oidc-sign-in-first = your access comes from a group at { $name }. To authorize, renew or change access, sign in with { $name } first
oidc-connect-first = your access comes from a group at { $name }, and as an approver you must connect your account there yourself. Ask an admin for a link from tyler-server login-link, sign in with it, and press Connect { $name } under My networks
oidc-group-is-off = your access came from a group that this site no longer uses, so you cannot authorize, renew or change access. Ask the admin to keep you as a member
oidc-approver-away = nobody can approve access to { $list } just now. Ask an approver to sign in, or an admin to name another
oidc-asker-lapsed = this cannot be approved yet: { $member } is a member by a group, and their time has run out. They must sign in at the group's provider again first

# My networks
oidc-own-heading = Your account at { $name }
oidc-own-offer = Connect it to sign in with { $name }, in any browser and without a link.
oidc-own-since = The account { $account } was connected { $when }. You can sign in with { $name }.
oidc-own-by-group = You are a member for as long as you are in the group at { $name }.
oidc-own-raise = So far { $name } signs you in as a member only. Connect it again to have your admin's or approver's rights too.
oidc-connect = Connect { $name }
oidc-continue = Continue to { $name }
oidc-connect-question = Connect { $account } at { $name } to { $member }?
oidc-connect-effect = Whoever can log in to that account at { $name } can then sign in here as you. Connect it only if it is your own.
oidc-connect-other-email = That account's address is not the one that you have here. It may belong to someone else who used this browser.
oidc-connect-no-email = { $name } gave no email address for that account. It may belong to someone else who used this browser.
oidc-connect-unverified = { $name } has not verified that address, so the account may be someone else's.
oidc-connect-rights = That account will have your rights as an admin or approver.
oidc-connect-replaces = It takes the place of { $account }.
oidc-connect-agree = Connect this account
oidc-connect-late = That question is out of date, and nothing was changed. Press Connect { $name } under My networks again.
oidc-connected = Your account at { $name } is connected.
oidc-disconnect = Disconnect
oidc-disconnect-question = Disconnect { $name }?
oidc-disconnect-effect = Every browser that signed in with { $name } is signed out.
oidc-disconnect-passkeys = These passkeys were added from such a sign-in, and are removed: { $passkeys }.
oidc-disconnect-stays = Your networks, devices and phones stay, so look through them if the account was someone else's.
oidc-disconnect-again = If an account at { $name } has { $email } as its verified address, pressing Sign in with { $name } connects it again.
oidc-disconnected = Your account at { $name } is disconnected.

# The result page, and mail
oidc-other-device = If one cannot connect, sign in with { $name } on that device.
oidc-other-device-or-invitation = If one cannot connect, sign in with { $name } on that device, or ask the admin for an invitation to open on it.
oidc-sign-in-ends = This sign-in lasts { $duration }. To renew your access, or from a new address, come back and sign in with { $name }.
oidc-mail-reminder =
    Something you authorized ends soon.
    To renew it, sign in with { $name } here:

    { $site }
