# Read out by screen readers, as the name of the tabs below.
frame-own-pages = My pages
frame-my-networks = My networks
frame-requests = Requests
frame-approvals = { $waiting ->
    [0] Approvals
   *[other] Approvals ({ $waiting })
}
frame-sign-out = Sign out
frame-cannot-store = The server cannot store changes just now.

frame-other-sign-in = This page needs another sign-in
frame-invited = Your sign-in goes back to an invitation, which never carries an admin's or approver's rights. If you have those, sign in with a link from tyler-server login-link.
frame-invited-with-mail = Your sign-in goes back to an invitation, which never carries an admin's or approver's rights. If you have those, sign in with a mailed link, or a link from tyler-server login-link.
frame-for-admins = This page is for admins
frame-only-a-member = You are signed in as a member.
