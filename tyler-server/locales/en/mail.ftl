# Whoever intercepts a mail must not learn what is protected. No punctuation may follow an address.

mail-link-subject = Your link
mail-link =
    Open this link from the network you want to authorize:

    { $link }

    If you did not ask for it, ignore this mail.
    For next time, bookmark { $site }

mail-invitation-subject = Your invitation
mail-invitation =
    You have been invited. Enter this email address here:

    { $site }

    Bookmark that page for next time.

mail-test-subject = Test mail
mail-test = This is a test of the mail settings. There is nothing to do.

mail-decision-subject = Your decision is needed
mail-decision =
    Something is waiting for your decision. Sign in here:

    { $site }

mail-reminder-subject = Time to renew
mail-reminder =
    Something you authorized ends soon. To renew it, sign in here:

    { $site }
mail-idle-reminder =
    Something you authorized ends soon, because it has not been used.
    To keep it, use it again, or sign in here and renew it:

    { $site }
