frame-own-pages = Mes pages
frame-my-networks = Mes réseaux
frame-requests = Demandes
frame-approvals = { $waiting ->
    [0] Approbations
   *[other] Approbations ({ $waiting })
}
frame-sign-out = Se déconnecter
frame-cannot-store = Le serveur ne peut pas enregistrer de modifications pour le moment.

frame-other-sign-in = Cette page demande une autre connexion
frame-invited = Votre connexion vient d’une invitation, qui ne permet jamais d’administrer ni d’approuver des demandes. Si vous avez ces droits, connectez-vous avec un lien fourni par tyler-server login-link.
frame-invited-with-mail = Votre connexion vient d’une invitation, qui ne permet jamais d’administrer ni d’approuver des demandes. Si vous avez ces droits, connectez-vous avec un lien reçu par e-mail ou fourni par tyler-server login-link.
frame-for-admins = Cette page est réservée aux administrateurs
frame-only-a-member = Votre connexion est celle d’un membre.
