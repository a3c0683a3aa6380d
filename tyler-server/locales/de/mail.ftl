mail-link-subject = Dein Link
mail-link =
    Öffne diesen Link in dem Netzwerk, das du freischalten möchtest:

    { $link }

    Wenn du ihn nicht angefordert hast, ignoriere diese E-Mail.
    Setz dir fürs nächste Mal ein Lesezeichen auf { $site }

mail-invitation-subject = Deine Einladung
mail-invitation =
    Du bist eingeladen. Gib hier diese E-Mail-Adresse ein:

    { $site }

    Setz dir fürs nächste Mal ein Lesezeichen auf die Seite.

mail-test-subject = Test-E-Mail
mail-test = Dies ist ein Test der E-Mail-Einstellungen. Du musst dafür nichts tun.

mail-decision-subject = Deine Entscheidung ist gefragt
mail-decision =
    Etwas wartet auf deine Entscheidung. Melde dich hier an:

    { $site }

mail-reminder-subject = Zeit zum Verlängern
mail-reminder =
    Eine deiner Freischaltungen läuft bald ab.
    Melde dich hier an, um sie zu verlängern:

    { $site }
mail-idle-reminder =
    Eine deiner Freischaltungen läuft bald ab, weil sie nicht genutzt wurde.
    Wenn du sie behalten möchtest, nutze sie wieder,
    oder melde dich hier an und verlängere sie:

    { $site }
