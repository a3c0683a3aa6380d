names-and = { $names } et { $last }
names-and-i = { $names } et { $last }
names-and-more = { $names } et { $count } autres
names-and-unnamed = { $names } et d’autres services

offer-reach = Tous les appareils de ce Wi-Fi pourront utiliser { $names }, pendant { $lifetime }.
offer-access = Tous les appareils de ce Wi-Fi auront accès, pendant { $lifetime }.
offer-address = Votre adresse ici est { $address }.
offer-range = Le reste de son réseau, { $range }, est inclus.
offer-maybe-second = Si ce réseau a aussi une adresse { $family }, elle sera également autorisée.
offer-second = L’adresse { $family } de ce réseau, { $address }, sera également autorisée.
offer-second-shared = Cette seconde adresse semble partagée avec beaucoup d’autres personnes, qui entreraient aussi.
offer-shared = Cette adresse semble partagée avec beaucoup d’autres personnes, comme sur un réseau mobile, un VPN ou le relais privé iCloud. Elles entreraient aussi, et votre adresse risque de changer bientôt. Si possible, utilisez le Wi-Fi de la maison, sans VPN ni relais.
offer-limit = { $cap ->
    [one] Vous avez atteint la limite de { $cap } réseau.
   *[other] Vous avez atteint la limite de { $cap } réseaux.
}
offer-one-must-go = Il faut en retirer un. Sauf autre choix de votre part, ce sera { $network }.
offer-which = Réseau à retirer
offer-removes = Autoriser celui-ci retirera { $networks }. Pour l’éviter, retirez-en d’abord un autre dans « Mes réseaux ».
offer-network = { $name }, ajouté { $added }
offer-hidden-network = le réseau qui commence par { $start }, ajouté { $added }
offer-moved = Votre adresse a changé depuis la page précédente, donc rien n’a encore été autorisé. Vérifiez-la et confirmez à nouveau.
offer-at-limit = Rien n’a encore été autorisé : vous avez atteint le nombre maximal de réseaux.

result-title = Autorisé
result-open = C’est ouvert.
result-partly-open = Ouvert en partie seulement.
result-waiting = Presque prêt…
result-stuck = Pas encore confirmé.
result-unknown = Cela devrait fonctionner.
result-ended = Cet accès a pris fin.
result-elsewhere = Vous êtes maintenant sur un autre réseau.
result-elsewhere-text = Cette page concernait le réseau autorisé, et non celui que vous utilisez.
result-can-reach = Tous les appareils de ce Wi-Fi peuvent maintenant utiliser { $names }, { $until }.
result-may-reach = Tous les appareils de ce Wi-Fi ont le droit d’utiliser { $names }, { $until }.
result-has-access = Tous les appareils de ce Wi-Fi ont maintenant accès, { $until }.
result-is-allowed = Tous les appareils de ce Wi-Fi ont le droit d’entrer, { $until }.
result-second-shared = La seconde adresse de ce réseau semble partagée avec beaucoup d’autres personnes, qui peuvent maintenant entrer aussi.
result-second-refused = Certains appareils risquent de ne pas entrer. L’adresse { $family } de ce réseau n’a pas été autorisée, car vous avez atteint le nombre maximal de réseaux. Retirez-en un et recommencez.
result-no-tv = Un téléviseur ou une console risque de ne pas entrer : seul IPv6 est couvert, et beaucoup utilisent IPv4.
result-one-family = Seul { $family } est couvert. Un appareil qui se connecte ici en { $other } n’entre pas.
result-other-link = Si un appareil n’arrive pas à se connecter, ouvrez un nouveau lien sur celui-ci.
result-other-code = Si un appareil n’arrive pas à se connecter, utilisez un autre code sur celui-ci.
result-other-invitation = Si un appareil n’arrive pas à se connecter, demandez à l’administrateur une invitation à ouvrir sur celui-ci.
result-replaced = Pour faire de la place, le réseau { $name } a été retiré.
result-replaced-another = Pour faire de la place, un de vos autres réseaux a été retiré.
result-next = Vous pouvez fermer cette page et ouvrir l’application ou le site comme d’habitude.
result-reminder = Vous recevrez un e-mail avant la fin de votre accès.
result-no-reminder = Il n’y aura pas de rappel avant la fin de votre accès.
result-come-back = Pour le prolonger, ou s’il ne fonctionne plus, revenez avec ce navigateur. Ajoutez pour cela « Mes réseaux » à vos favoris.
result-sign-in-ends = Cette session dure { $duration }. Ensuite, pour prolonger votre accès ou changer d’adresse, il vous faudra un nouveau lien. Un administrateur peut aussi utiliser un code de secours.
result-codes-left = Ce code est utilisé, et il vous en reste { $left }. Sur le serveur, { $codes } en affiche de nouveaux, et { $link } vous connecte.
result-details = Détails
result-address = L’adresse { $address } a été autorisée.
result-second = L’adresse { $family } de ce réseau, { $address }, est également autorisée.

progress-title = Votre accès
progress-count = { $total ->
    [one] Serveur ouvert : { $open } sur { $total }.
   *[other] Serveurs ouverts : { $open } sur { $total }.
}
progress-checked = C’est ouvert, sans serveur à attendre.
progress-unknown = Aucun serveur ne peut le confirmer ici : faites un essai. Si cela ne fonctionne pas, prévenez l’administrateur.
progress-unconfirmed = Cela devrait aussi fonctionner pour { $names }, mais aucun serveur ne peut le confirmer ici.
progress-rest-unconfirmed = Le reste de ce qui est partagé avec vous devrait aussi fonctionner, mais aucun serveur ne peut le confirmer ici.
progress-ended = Plus rien n’est ouvert par cet accès.
progress-offline = { $count ->
    [one] { $count } serveur est hors ligne et se mettra à jour à son retour.
   *[other] { $count } serveurs sont hors ligne et se mettront à jour à leur retour.
}
progress-failing = { $count ->
    [one] { $count } serveur signale un problème ; prévenez l’administrateur.
   *[other] { $count } serveurs signalent un problème ; prévenez l’administrateur.
}
progress-fetching = { $count ->
    [one] { $count } serveur ne relève les changements que de temps en temps : cela peut prendre un moment.
   *[other] { $count } serveurs ne relèvent les changements que de temps en temps : cela peut prendre un moment.
}
progress-waiting = { $count ->
    [one] En attente de la réponse de { $count } serveur.
   *[other] En attente de la réponse de { $count } serveurs.
}
progress-check-again = Vérifier à nouveau
progress-expired = Cette page a expiré
progress-expired-text = Connectez-vous pour voir vos réseaux.

home-title = Mes réseaux
home-no-list = Rien n’est partagé avec vous pour le moment
home-no-list-text = Demandez un accès à l’administrateur, puis revenez sur cette page.
home-only-requests = Votre accès se fait uniquement sur demande
home-unused-networks = Anciens réseaux
home-not-in-use = Non utilisé
home-unused-devices = Jetons d’appareil
home-is-it-a-home = Ce réseau est-il celui d’un domicile ?
home-authorize = Autoriser ce réseau
home-networks = Réseaux autorisés
home-none = Aucun pour l’instant.
home-count = { $count } sur { $cap } au maximum.
home-full = Un nouveau remplacerait l’un d’eux, et vous pourriez choisir lequel.
home-this-network = Ce réseau
home-unnamed = Réseau sans nom
home-this-one = vous êtes ici
home-by-device = appareil
home-lasts = Accès { $until }
home-added = ajouté { $when }
home-add-label = Donner un nom
home-change-label = Changer le nom
home-label = Nom
home-label-example = Maison
home-save = Enregistrer
home-saved = Le nom est enregistré.
home-renew = Prolonger
home-renewed = L’accès du réseau { $name } est prolongé. Il prendra fin { $when }.
home-remove = Retirer
home-remove-heading = Retirer { $name } ?
home-remove-text = Tous ses appareils perdent aussitôt l’accès, sauf si quelqu’un d’autre a aussi autorisé ce réseau.
home-removed = Le réseau { $name } a été retiré.
home-devices = Votre adresse change sans cesse ?
home-devices-text = Avec un jeton d’appareil, un routeur ou un ordinateur toujours allumé maintient l’accès de votre domicile.
home-revoke = Révoquer
home-device-name = Nom de l’appareil
home-device-example = Routeur
home-create-token = Créer un jeton

use-today = utilisé aujourd’hui
use-not-for = utilisé pour la dernière fois il y a { $span }
use-not-in = inutilisé depuis { $span }
use-seen = vu en service il y a { $span }
use-may-end = Faute d’utilisation, cet accès peut prendre fin dans { $span }. Pour le garder, utilisez-le ou appuyez sur « Prolonger ».
