refusal-typed-text = { $what ->
    [label] Le libellé
    [name] Le nom
    [reason] Le motif
   *[other] Le texte
} doit tenir sur une ligne de { $longest } caractères au plus
refusal-duration = { $text } n’est pas une durée entre 1s et 3650d. Écrivez-la ainsi : 90m, 8h ou 30d
refusal-not-open = Cet accès ne vous est pas ouvert. Adressez-vous à l’administrateur
refusal-no-member = L’adresse { $email } n’est pas celle d’un membre. Adressez-vous à l’administrateur
refusal-signed-out = Votre session a pris fin. Reconnectez-vous
refusal-recovery-code = Ce code de secours ne fonctionne plus. Essayez-en un autre
refusal-grant-cap = Le serveur admet au plus { $most } autorisations à la fois. Demandez à l’administrateur de faire de la place
refusal-entry-cap = Le serveur admet au plus { $most } autorisations à la fois, et un réseau compte une fois par service. Demandez à l’administrateur de faire de la place
refusal-network-cap = Vous avez déjà le maximum de réseaux ({ $most }). Retirez-en un d’abord
refusal-network-gone = Ce réseau ne fait plus partie des vôtres
refusal-device-cap = Vous avez déjà le maximum de jetons d’appareil ({ $most }). Révoquez-en un d’abord
refusal-device-gone = Ce jeton d’appareil a été révoqué. Créez-en un autre
refusal-phone-cap = Votre accès peut suivre { $most } téléphones au plus. Arrêtez d’abord d’en suivre un
refusal-phone-gone = Ce téléphone n’est plus suivi
refusal-request-cap = Vous avez déjà le maximum de demandes en attente ou en cours ({ $most }). Terminez-en une d’abord
refusal-request-over = Cet accès a pris fin. Faites une nouvelle demande
refusal-request-settled = Cette demande n’est plus en attente : elle a été tranchée ou retirée, ou elle a expiré
refusal-not-approver = Seules les personnes désignées décident, et jamais pour leur propre demande
refusal-no-decision = Choisissez « Approuver » ou « Refuser »
refusal-not-by-request = Cet accès ne se demande pas. Autorisez plutôt le réseau
refusal-too-long = L’accès à { $list } ne peut pas dépasser { $most } à l’avance. Demandez { $room } ou moins
refusal-needs-reason = Il faut un motif pour { $list }. Dites en quelques mots de quoi il s’agit
refusal-already-waiting = Une demande est déjà en attente pour cela. Retirez-la pour demander autre chose
refusal-lapsed-at-once = La demande a expiré aussitôt
refusal-no-approver = Personne d’autre que vous ne peut approuver { $list }. Demandez à l’administrateur de désigner quelqu’un
refusal-moved = Votre adresse a changé depuis la page précédente. Vérifiez-la et refaites la demande

refusal-heading = Rien n’a été modifié
refusal-for-admin = Montrez ceci à l’administrateur : { $detail }
