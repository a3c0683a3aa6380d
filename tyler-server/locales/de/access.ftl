names-and = { $names } und { $last }
names-and-i = { $names } und { $last }
names-and-more = { $names } und { $count } weitere
names-and-unnamed = { $names } und mehr

offer-reach = Alle Geräte in diesem WLAN können dann { $names } erreichen, für { $lifetime }.
offer-access = Alle Geräte in diesem WLAN haben dann Zugang, für { $lifetime }.
offer-address = Deine Adresse hier ist { $address }.
offer-range = Der Rest des Netzwerks, { $range }, gehört dazu.
offer-maybe-second = Hat dieses Netzwerk auch eine { $family }-Adresse, wird sie mit freigeschaltet.
offer-second = Die { $family }-Adresse dieses Netzwerks, { $address }, wird mit freigeschaltet.
offer-second-shared = Diese zweite Adresse nutzen offenbar viele andere Leute, die dann auch hereinkämen.
offer-shared = Diese Adresse nutzen offenbar viele andere Leute, wie im Mobilfunk, in einem VPN oder mit iCloud Privat-Relay. Sie kämen auch herein, und deine Adresse kann sich bald ändern. Nimm am besten dein WLAN zu Hause und schalte VPN oder Relay aus.
offer-limit = { $cap ->
    [one] Du kannst höchstens { $cap } Netzwerk haben.
   *[other] Du kannst höchstens { $cap } Netzwerke haben.
}
offer-one-must-go = Eines muss weichen. Wenn du kein anderes wählst, ist es { $network }.
offer-which = Dieses Netzwerk entfernen
offer-removes = Wenn du dieses freischaltest, entfällt dafür: { $networks }. Willst du das nicht, entferne zuerst ein anderes unter „Meine Netzwerke“.
offer-network = { $name }, { $added } hinzugefügt
offer-hidden-network = das Netzwerk, das mit { $start } beginnt und { $added } hinzugefügt wurde
offer-moved = Deine Adresse hat sich seit der letzten Seite geändert, deshalb ist noch nichts freigeschaltet. Prüfe sie und bestätige noch einmal.
offer-at-limit = Noch ist nichts freigeschaltet: Du hast schon so viele Netzwerke wie erlaubt.

result-title = Freigeschaltet
result-open = Du bist drin.
result-partly-open = Bisher nur teilweise offen.
result-waiting = Gleich geschafft …
result-stuck = Noch nicht bestätigt.
result-unknown = Jetzt sollte es gehen.
result-ended = Dieser Zugang ist beendet.
result-elsewhere = Du bist jetzt in einem anderen Netzwerk.
result-elsewhere-text = Diese Seite galt für das freigeschaltete Netzwerk, nicht für das, in dem du gerade bist.
result-can-reach = Alle Geräte in diesem WLAN können jetzt { $names } erreichen, { $until }.
result-may-reach = Alle Geräte in diesem WLAN dürfen { $names } erreichen, { $until }.
result-has-access = Alle Geräte in diesem WLAN haben jetzt Zugang, { $until }.
result-is-allowed = Alle Geräte in diesem WLAN dürfen herein, { $until }.
result-second-shared = Die zweite Adresse dieses Netzwerks nutzen offenbar viele andere Leute, die jetzt auch hereinkommen.
result-second-refused = Manche Geräte hier kommen vielleicht nicht herein. Die { $family }-Adresse dieses Netzwerks wurde nicht freigeschaltet, weil du schon so viele Netzwerke wie erlaubt hast. Entferne eines und schalte noch einmal frei.
result-no-tv = Fernseher und Konsolen kommen vielleicht nicht herein: Das hier gilt nur für IPv6, und viele von ihnen nutzen IPv4.
result-one-family = Das gilt nur für { $family }. Ein Gerät, das sich hier über { $other } verbindet, kommt nicht herein.
result-other-link = Wenn sich ein Gerät nicht verbinden kann, öffne darauf einen neuen Link.
result-other-code = Wenn sich ein Gerät nicht verbinden kann, gib darauf einen weiteren Code ein.
result-other-invitation = Wenn sich ein Gerät nicht verbinden kann, bitte den Admin um eine Einladung und öffne sie darauf.
result-replaced = Um Platz zu schaffen, wurde { $name } entfernt.
result-replaced-another = Um Platz zu schaffen, wurde eines deiner anderen Netzwerke entfernt.
result-next = Du kannst diese Seite schließen und die App oder Website wie gewohnt öffnen.
result-reminder = Bevor dein Zugang endet, bekommst du eine E-Mail.
result-no-reminder = Bevor dein Zugang endet, kommt keine Erinnerung.
result-come-back = Wenn du den Zugang verlängern willst oder er nicht mehr geht, komm mit diesem Browser wieder. Leg dir dafür ein Lesezeichen für „Meine Netzwerke“ an.
result-sign-in-ends = Diese Anmeldung gilt { $duration } lang. Danach brauchst du zum Verlängern oder für eine neue Adresse einen neuen Link. Ein Admin kann stattdessen einen Notfallcode nehmen.
result-codes-left = Der Code ist verbraucht, du hast noch { $left }. Auf dem Server gibt { $codes } neue aus, und { $link } meldet dich an.
result-details = Details
result-address = { $address } wurde freigeschaltet.
result-second = Die { $family }-Adresse dieses Netzwerks, { $address }, ist auch freigeschaltet.

progress-title = Dein Zugang
progress-count = { $total ->
    [one] Offen auf { $open } von { $total } Server.
   *[other] Offen auf { $open } von { $total } Servern.
}
progress-checked = Es ist offen, auf einen Server musst du nicht warten.
progress-unknown = Kein Server kann das hier bestätigen, also probier es einfach aus. Wenn es nicht geht, sag dem Admin Bescheid.
progress-unconfirmed = Auch für { $names } sollte es gehen, aber kein Server kann das hier bestätigen.
progress-rest-unconfirmed = Was sonst noch für dich freigegeben ist, sollte auch funktionieren, aber kein Server kann das hier bestätigen.
progress-ended = Darüber ist nichts mehr offen.
progress-offline = { $count ->
    [one] { $count } Server ist offline und holt das nach, sobald er wieder da ist.
   *[other] { $count } Server sind offline und holen das nach, sobald sie wieder da sind.
}
progress-failing = { $count ->
    [one] { $count } Server meldet ein Problem. Sag dem Admin Bescheid.
   *[other] { $count } Server melden ein Problem. Sag dem Admin Bescheid.
}
progress-fetching = { $count ->
    [one] { $count } Server schaut nur ab und zu nach Änderungen, es kann also etwas dauern.
   *[other] { $count } Server schauen nur ab und zu nach Änderungen, es kann also etwas dauern.
}
progress-waiting = { $count ->
    [one] Die Antwort von { $count } Server steht noch aus.
   *[other] Die Antwort von { $count } Servern steht noch aus.
}
progress-check-again = Noch einmal nachsehen
progress-expired = Diese Seite ist abgelaufen
progress-expired-text = Melde dich an, um deine Netzwerke zu sehen.

home-title = Meine Netzwerke
home-no-list = Für dich ist gerade nichts freigegeben
home-no-list-text = Bitte den Admin um Zugang und komm dann auf diese Seite zurück.
home-only-requests = Zugang bekommst du nur auf Anfrage
home-unused-networks = Frühere Netzwerke
home-not-in-use = Nicht in Gebrauch
home-unused-devices = Geräte-Tokens
home-is-it-a-home = Ist dieses Netzwerk ein Zuhause?
home-authorize = Dieses Netzwerk freischalten
home-networks = Freigeschaltete Netzwerke
home-none = Noch keine.
home-count = { $count } von höchstens { $cap }.
home-full = Ein weiteres würde eines davon ersetzen; du kannst wählen, welches.
home-this-network = Dieses Netzwerk
home-unnamed = Netzwerk ohne Namen
home-this-one = du bist hier
home-by-device = Gerät
home-lasts = Zugang { $until }
home-added = { $when } hinzugefügt
home-add-label = Namen geben
home-change-label = Namen ändern
home-label = Name
home-label-example = Zuhause
home-save = Speichern
home-saved = Der Name ist gespeichert.
home-renew = Verlängern
home-renewed = Der Zugang für { $name } ist verlängert und endet jetzt { $when }.
home-remove = Entfernen
home-remove-heading = { $name } entfernen?
home-remove-text = Alle Geräte dort verlieren sofort den Zugang, außer jemand anderes hat das Netzwerk auch freigeschaltet.
home-removed = { $name } wurde entfernt.
home-devices = Ändert sich deine Adresse ständig?
home-devices-text = Mit einem Geräte-Token hält ein Router oder ein Computer, der immer läuft, dein Zuhause für dich freigeschaltet.
home-revoke = Widerrufen
home-device-name = Name des Geräts
home-device-example = Router
home-create-token = Token erstellen

use-today = heute benutzt
use-not-for = zuletzt vor { $span } benutzt
use-not-in = seit { $span } nicht benutzt
use-seen = vor { $span } in Benutzung gesehen
use-may-end = Es wurde nicht benutzt und kann deshalb in { $span } enden. Wenn du es behalten willst, benutze es wieder oder drücke auf „Verlängern“.
