oidc-sign-in = Se connecter avec { $name }
oidc-another-account = Utiliser un autre compte
oidc-not-you = Ce n’est pas vous ?
oidc-no-account = Vous n’y avez pas de compte ? Demandez une invitation à l’administrateur.
oidc-not-done = Cela n’a pas fonctionné
oidc-failed = La connexion avec { $name } a échoué et rien n’a été modifié. Réessayez dans un instant, ou connectez-vous autrement. Si le problème persiste, montrez ceci à l’administrateur :
oidc-declined = Vous avez annulé, ou { $name } ne vous permet pas d’utiliser ce site. Si vous n’avez pas annulé, montrez ceci à l’administrateur :
oidc-out-of-date = Cette tentative de connexion n’est plus valable
oidc-out-of-date-text = Elle a déjà servi, a pris trop de temps ou a commencé dans un autre navigateur. Rien n’a été modifié. Si vous recommencez, restez dans ce navigateur et acceptez les cookies.
oidc-needs-tie-with-mail = Les administrateurs et les approbateurs doivent d’abord associer leur compte. Connectez-vous avec un lien reçu par e-mail, puis choisissez « Associer { $name } » dans « Mes réseaux ».
oidc-tied-by-email = Votre connexion repose sur l’adresse e-mail indiquée par { $name }, ce qui ne permet jamais d’administrer ni d’approuver des demandes. Si vous avez ces droits, connectez-vous avec un lien fourni par tyler-server login-link, puis associez { $name } dans « Mes réseaux ».
oidc-tied-by-email-with-mail = Votre connexion repose sur l’adresse e-mail indiquée par { $name }, ce qui ne permet jamais d’administrer ni d’approuver des demandes. Si vous avez ces droits, connectez-vous avec un lien reçu par e-mail, puis associez { $name } dans « Mes réseaux ».

oidc-no-email = Votre compte { $name } n’a pas d’adresse e-mail utilisable ici. Montrez ceci à l’administrateur
oidc-unverified = L’adresse { $email } n’est pas vérifiée chez { $name }. Faites-la vérifier, ou connectez-vous autrement et associez { $name } dans « Mes réseaux »
oidc-stranger = Votre session { $name } est ouverte au nom de { $email }, qui n’est pas membre ici. Demandez à un administrateur de vous ajouter
oidc-needs-tie = Les administrateurs et les approbateurs doivent d’abord associer leur compte. Connectez-vous avec un lien fourni par tyler-server login-link, puis choisissez « Associer { $name } » dans « Mes réseaux »
oidc-tied-to-another = Un autre compte { $name } est associé à { $email }. Connectez-vous avec celui-ci, ou demandez à un administrateur de le dissocier
oidc-not-in-group = Votre compte { $name } ne figure pas dans le groupe qui peut se connecter ici. Demandez à un administrateur de vous y ajouter
oidc-left = Vous ne faites plus partie du groupe { $name } qui faisait de vous un membre, votre accès a donc pris fin. S’il s’agit d’une erreur, contactez un administrateur
oidc-taken = Ce compte { $name } est associé à un autre membre. Réessayez avec le vôtre
oidc-weaker-sign-in = Cette session ne permet pas de modifier l’association avec { $name }. Connectez-vous avec { $name }, ou demandez à un administrateur de la supprimer
oidc-stays-connected = Vous êtes membre grâce à un groupe { $name }, seul un administrateur peut donc dissocier ce compte
oidc-not-connected = Aucun compte { $name } n’est associé, il n’y a donc rien à dissocier
oidc-sign-in-first = Votre accès dépend d’un groupe { $name }. Pour autoriser, prolonger ou modifier un accès, connectez-vous d’abord avec { $name }
oidc-connect-first = Votre accès dépend d’un groupe { $name } et, comme vous approuvez des demandes, vous devez associer votre compte vous-même. Demandez à un administrateur un lien issu de tyler-server login-link, connectez-vous avec ce lien, puis associez { $name } dans « Mes réseaux »
oidc-group-is-off = Votre accès dépendait d’un groupe que ce site n’utilise plus, vous ne pouvez donc ni autoriser, ni prolonger, ni modifier un accès. Demandez à l’administrateur de vous garder comme membre
oidc-approver-away = Personne ne peut approuver { $list } pour le moment. Demandez à un approbateur de se connecter, ou à l’administrateur d’en désigner un autre
oidc-asker-lapsed = Cette demande ne peut pas encore être approuvée : { $member } est membre grâce à un groupe, et son délai a expiré. Cette personne doit d’abord se reconnecter auprès du fournisseur du groupe

oidc-own-heading = Votre compte { $name }
oidc-own-offer = Associez-le pour vous connecter avec { $name }, dans tout navigateur et sans lien.
oidc-own-since = Le compte { $account } a été associé { $when }. Vous pouvez vous connecter avec { $name }.
oidc-own-by-group = Vous êtes membre tant que vous faites partie du groupe { $name }.
oidc-own-raise = Pour l’instant, { $name } ne vous connecte que comme membre. Associez-le de nouveau pour pouvoir aussi administrer ou approuver des demandes.
oidc-connect = Associer { $name }
oidc-continue = Continuer vers { $name }
oidc-connect-question = Associer le compte { $account } de { $name } à { $member } ?
oidc-connect-effect = Toute personne ayant accès à ce compte { $name } pourra se connecter ici en votre nom. Ne l’associez que si c’est le vôtre.
oidc-connect-other-email = L’adresse de ce compte n’est pas celle que vous avez ici. Il appartient peut-être à une autre personne qui a utilisé ce navigateur.
oidc-connect-no-email = { $name } n’a indiqué aucune adresse e-mail pour ce compte. Il appartient peut-être à une autre personne qui a utilisé ce navigateur.
oidc-connect-unverified = Cette adresse n’est pas vérifiée chez { $name }, le compte peut donc appartenir à quelqu’un d’autre.
oidc-connect-rights = Ce compte aura vos droits d’administrateur ou d’approbateur.
oidc-connect-replaces = Il remplace { $account }.
oidc-connect-agree = Associer ce compte
oidc-connect-late = Cette question n’est plus valable et rien n’a été modifié. Choisissez de nouveau « Associer { $name } » dans « Mes réseaux ».
oidc-connected = Votre compte { $name } est associé.
oidc-disconnect = Dissocier
oidc-disconnect-question = Dissocier { $name } ?
oidc-disconnect-effect = Toutes les sessions ouvertes avec { $name } sont fermées.
oidc-disconnect-passkeys = Ces clés d’accès ont été ajoutées depuis une telle session et sont retirées : { $passkeys }.
oidc-disconnect-stays = Vos réseaux, appareils et téléphones sont conservés. Passez-les en revue si le compte était celui de quelqu’un d’autre.
oidc-disconnect-again = Si un compte { $name } a { $email } pour adresse vérifiée, « Se connecter avec { $name } » l’associe de nouveau.
oidc-disconnected = Votre compte { $name } est dissocié.

oidc-other-device = Si un appareil n’arrive pas à se connecter, connectez-vous avec { $name } sur celui-ci.
oidc-other-device-or-invitation = Si un appareil n’arrive pas à se connecter, connectez-vous avec { $name } sur celui-ci, ou demandez une invitation à l’administrateur.
oidc-sign-in-ends = Cette session dure { $duration }. Pour prolonger votre accès ou changer d’adresse, revenez vous connecter avec { $name }.
oidc-mail-reminder =
    Un accès que vous avez autorisé prend bientôt fin.
    Pour le prolonger, connectez-vous ici avec { $name } :

    { $site }
