frame-own-pages = Meine Seiten
frame-my-networks = Meine Netzwerke
frame-requests = Anfragen
frame-approvals = { $waiting ->
    [0] Genehmigungen
   *[other] Genehmigungen ({ $waiting })
}
frame-sign-out = Abmelden
frame-cannot-store = Der Server kann gerade keine Änderungen speichern.

frame-other-sign-in = Für diese Seite musst du dich anders anmelden
frame-invited = Deine Anmeldung geht auf eine Einladung zurück. Damit kannst du weder verwalten noch Anfragen genehmigen. Wenn du diese Rechte hast, melde dich mit einem Link von tyler-server login-link an.
frame-invited-with-mail = Deine Anmeldung geht auf eine Einladung zurück. Damit kannst du weder verwalten noch Anfragen genehmigen. Wenn du diese Rechte hast, melde dich mit einem Link aus einer E-Mail oder von tyler-server login-link an.
frame-for-admins = Diese Seite ist für Admins
frame-only-a-member = Du bist als Mitglied angemeldet.
