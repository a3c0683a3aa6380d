refusal-typed-text = { $what ->
    [label] Die Bezeichnung
    [name] Der Name
    [reason] Der Grund
   *[other] Der Text
} muss in eine Zeile passen und darf höchstens { $longest } Zeichen lang sein
refusal-duration = { $text } ist keine Dauer zwischen 1s und 3650d. Schreib sie so: 90m, 8h oder 30d
refusal-not-open = Dieser Zugang steht dir nicht offen. Frag den Admin
refusal-no-member = Die Adresse { $email } gehört zu keinem Mitglied. Frag den Admin
refusal-signed-out = Du wurdest abgemeldet. Melde dich wieder an
refusal-recovery-code = Dieser Notfallcode gilt nicht mehr. Versuch einen anderen
refusal-grant-cap = Der Server erlaubt höchstens { $most } Freischaltungen zugleich. Bitte den Admin, Platz zu schaffen
refusal-entry-cap = Der Server erlaubt höchstens { $most } Freischaltungen zugleich, und ein Netzwerk zählt je Dienst einmal. Bitte den Admin, Platz zu schaffen
refusal-network-cap = Du hast schon so viele Netzwerke wie erlaubt ({ $most }). Entferne zuerst eines
refusal-network-gone = Dieses Netzwerk gehört nicht mehr zu deinen
refusal-device-cap = Du hast schon so viele Geräte-Tokens wie erlaubt ({ $most }). Widerrufe zuerst eines
refusal-device-gone = Dieses Geräte-Token wurde widerrufen. Erstelle ein neues
refusal-phone-cap = Dein Zugang kann höchstens { $most } Handys folgen. Beende das zuerst bei einem anderen
refusal-phone-gone = Dein Zugang folgt diesem Handy nicht mehr
refusal-request-cap = Du hast schon so viele offene und laufende Anfragen wie erlaubt ({ $most }). Beende zuerst eine
refusal-request-over = Dieser Zugang ist abgelaufen. Frag ihn neu an
refusal-request-settled = Diese Anfrage wartet nicht mehr: Sie wurde entschieden oder zurückgezogen, oder sie ist verfallen
refusal-not-approver = Entscheiden darf nur, wer dafür benannt ist, und nie über die eigene Anfrage
refusal-no-decision = Wähle „Genehmigen“ oder „Ablehnen“
refusal-not-by-request = Dafür brauchst du keine Anfrage. Schalte stattdessen das Netzwerk frei
refusal-too-long = Der Zugang zu { $list } darf höchstens { $most } im Voraus gelten. Wähle { $room } oder weniger
refusal-needs-reason = Für { $list } brauchst du einen Grund. Schreib kurz, worum es geht
refusal-already-waiting = Dafür wartet schon eine Anfrage. Zieh sie zurück, wenn du etwas anderes anfragen willst
refusal-lapsed-at-once = Die Anfrage ist sofort verfallen
refusal-no-approver = Außer dir kann niemand { $list } genehmigen. Bitte den Admin, noch jemanden zu benennen
refusal-moved = Deine Adresse hat sich seit der letzten Seite geändert. Prüfe sie und frag noch einmal an

refusal-heading = Es wurde nichts geändert
refusal-for-admin = Zeig das dem Admin: { $detail }
