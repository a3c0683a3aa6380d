mail-link-subject = Votre lien
mail-link =
    Ouvrez ce lien depuis le réseau que vous souhaitez autoriser :

    { $link }

    Si vous ne l’avez pas demandé, ignorez cet e-mail.
    Pour la prochaine fois, ajoutez à vos favoris { $site }

mail-invitation-subject = Votre invitation
mail-invitation =
    Vous avez reçu une invitation. Saisissez cette adresse e-mail ici :

    { $site }

    Ajoutez cette page à vos favoris pour la prochaine fois.

mail-test-subject = E-mail de test
mail-test = Ceci est un test des réglages de messagerie. Vous n’avez rien à faire.

mail-decision-subject = Votre décision est attendue
mail-decision =
    Quelque chose attend votre décision. Connectez-vous ici :

    { $site }

mail-reminder-subject = Pensez à prolonger
mail-reminder =
    L’une de vos autorisations prend bientôt fin.
    Pour la prolonger, connectez-vous ici :

    { $site }
mail-idle-reminder =
    L’une de vos autorisations prend bientôt fin, car elle n’a pas servi.
    Pour la garder, utilisez-la de nouveau,
    ou connectez-vous ici et prolongez-la :

    { $site }
