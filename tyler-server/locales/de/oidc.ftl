oidc-sign-in = Mit { $name } anmelden
oidc-another-account = Anderes Konto verwenden
oidc-not-you = Das bist nicht du?
oidc-no-account = Du hast dort kein Konto? Bitte den Admin um eine Einladung.
oidc-not-done = Das hat nicht geklappt
oidc-failed = Die Anmeldung mit { $name } ist fehlgeschlagen, und es wurde nichts geändert. Versuch es gleich noch einmal oder melde dich anders an. Wenn es weiter nicht geht, zeig das dem Admin:
oidc-declined = Du hast abgebrochen, oder { $name } lässt dich diese Seite nicht nutzen. Wenn du nicht abgebrochen hast, zeig das dem Admin:
oidc-out-of-date = Diese Anmeldung ist nicht mehr gültig
oidc-out-of-date-text = Sie wurde schon benutzt, hat zu lange gedauert oder hat in einem anderen Browser begonnen. Es wurde nichts geändert. Wenn du neu anfängst, bleib in diesem Browser und erlaube Cookies.
oidc-needs-tie-with-mail = Wer verwaltet oder Anfragen genehmigt, muss sein Konto zuerst verknüpfen. Melde dich mit einem Link aus einer E-Mail an und wähle unter „Meine Netzwerke“ „{ $name } verknüpfen“.
oidc-tied-by-email = Deine Anmeldung beruht auf der E-Mail-Adresse, die { $name } genannt hat. Damit kannst du weder verwalten noch Anfragen genehmigen. Wenn du diese Rechte hast, melde dich mit einem Link von tyler-server login-link an und verknüpfe dann { $name } unter „Meine Netzwerke“.
oidc-tied-by-email-with-mail = Deine Anmeldung beruht auf der E-Mail-Adresse, die { $name } genannt hat. Damit kannst du weder verwalten noch Anfragen genehmigen. Wenn du diese Rechte hast, melde dich mit einem Link aus einer E-Mail an und verknüpfe dann { $name } unter „Meine Netzwerke“.

oidc-no-email = Dein Konto bei { $name } hat keine E-Mail-Adresse, die sich hier verwenden lässt. Zeig das dem Admin
oidc-unverified = Die Adresse { $email } ist bei { $name } nicht bestätigt. Bestätige sie dort oder melde dich anders an und verknüpfe { $name } unter „Meine Netzwerke“
oidc-stranger = Du bist bei { $name } als { $email } angemeldet und damit hier kein Mitglied. Bitte einen Admin, dich hinzuzufügen
oidc-needs-tie = Wer verwaltet oder Anfragen genehmigt, muss sein Konto zuerst verknüpfen. Melde dich mit einem Link von tyler-server login-link an und wähle unter „Meine Netzwerke“ „{ $name } verknüpfen“
oidc-tied-to-another = Mit { $email } ist ein anderes Konto bei { $name } verknüpft. Melde dich damit an oder bitte einen Admin, es zu trennen
oidc-not-in-group = Dein Konto wird bei { $name } nicht in der Gruppe geführt, die sich hier anmelden darf. Bitte einen Admin, dich aufzunehmen
oidc-left = Du bist bei { $name } nicht mehr in der Gruppe, durch die du Mitglied warst, deshalb ist dein Zugang beendet. Wenn das ein Irrtum ist, frag einen Admin
oidc-taken = Dieses Konto bei { $name } ist mit einem anderen Mitglied verknüpft. Versuch es mit deinem eigenen
oidc-weaker-sign-in = Mit dieser Anmeldung kannst du die Verknüpfung mit { $name } nicht ändern. Melde dich mit { $name } an oder bitte einen Admin, sie zu trennen
oidc-stays-connected = Du bist durch eine Gruppe bei { $name } Mitglied, deshalb kann nur ein Admin die Verknüpfung trennen
oidc-not-connected = Es ist kein Konto bei { $name } verknüpft, also gibt es nichts zu trennen
oidc-sign-in-first = Dein Zugang kommt von einer Gruppe bei { $name }. Melde dich zuerst mit { $name } an, um Zugang freizuschalten, zu verlängern oder zu ändern
oidc-connect-first = Dein Zugang kommt von einer Gruppe bei { $name }, und weil du Anfragen genehmigst, musst du dein Konto dort selbst verknüpfen. Bitte einen Admin um einen Link von tyler-server login-link, melde dich damit an und verknüpfe { $name } unter „Meine Netzwerke“
oidc-group-is-off = Dein Zugang kam von einer Gruppe, die diese Seite nicht mehr verwendet, deshalb kannst du Zugang weder freischalten noch verlängern oder ändern. Bitte den Admin, dich als Mitglied zu behalten
oidc-approver-away = Gerade kann niemand { $list } genehmigen. Bitte jemanden, der das darf, sich anzumelden, oder den Admin, noch jemanden zu benennen
oidc-asker-lapsed = Das lässt sich noch nicht genehmigen: { $member } ist durch eine Gruppe Mitglied, und die Zeit dafür ist abgelaufen. Die Person muss sich erst wieder beim Anbieter der Gruppe anmelden

oidc-own-heading = Dein Konto bei { $name }
oidc-own-offer = Verknüpfe es, um dich mit { $name } anzumelden, in jedem Browser und ohne Link.
oidc-own-since = Das Konto { $account } wurde { $when } verknüpft. Du kannst dich mit { $name } anmelden.
oidc-own-by-group = Du bist Mitglied, solange du bei { $name } in der Gruppe bist.
oidc-own-raise = Bisher meldet { $name } dich nur als Mitglied an. Verknüpfe es noch einmal, um damit auch verwalten oder Anfragen genehmigen zu können.
oidc-connect = { $name } verknüpfen
oidc-continue = Weiter zu { $name }
oidc-connect-question = { $account } bei { $name } mit { $member } verknüpfen?
oidc-connect-effect = Wer sich bei { $name } mit diesem Konto anmelden kann, kann sich dann hier in deinem Namen anmelden. Verknüpfe es nur, wenn es dein eigenes ist.
oidc-connect-other-email = Dieses Konto hat eine andere Adresse als du hier. Vielleicht gehört es jemand anderem, der diesen Browser benutzt hat.
oidc-connect-no-email = { $name } hat für dieses Konto keine E-Mail-Adresse genannt. Vielleicht gehört es jemand anderem, der diesen Browser benutzt hat.
oidc-connect-unverified = Diese Adresse ist bei { $name } nicht bestätigt, das Konto könnte also jemand anderem gehören.
oidc-connect-rights = Dieses Konto erhält deine Rechte zum Verwalten oder Genehmigen von Anfragen.
oidc-connect-replaces = Es ersetzt { $account }.
oidc-connect-agree = Dieses Konto verknüpfen
oidc-connect-late = Diese Frage ist nicht mehr gültig, und es wurde nichts geändert. Wähle unter „Meine Netzwerke“ noch einmal „{ $name } verknüpfen“.
oidc-connected = Dein Konto bei { $name } ist verknüpft.
oidc-disconnect = Trennen
oidc-disconnect-question = { $name } trennen?
oidc-disconnect-effect = Jeder Browser, der mit { $name } angemeldet wurde, wird abgemeldet.
oidc-disconnect-passkeys = Diese Passkeys wurden nach einer solchen Anmeldung hinzugefügt und werden entfernt: { $passkeys }.
oidc-disconnect-stays = Deine Netzwerke, Geräte und Handys bleiben. Sieh sie durch, falls das Konto jemand anderem gehört hat.
oidc-disconnect-again = Hat ein Konto bei { $name } die bestätigte Adresse { $email }, wird es durch „Mit { $name } anmelden“ wieder verknüpft.
oidc-disconnected = Dein Konto bei { $name } ist getrennt.

oidc-other-device = Wenn sich ein Gerät nicht verbinden kann, melde dich darauf mit { $name } an.
oidc-other-device-or-invitation = Wenn sich ein Gerät nicht verbinden kann, melde dich darauf mit { $name } an oder bitte den Admin um eine Einladung.
oidc-sign-in-ends = Diese Anmeldung gilt { $duration } lang. Zum Verlängern oder für eine neue Adresse komm wieder und melde dich mit { $name } an.
oidc-mail-reminder =
    Etwas, das du freigeschaltet hast, endet bald.
    Zum Verlängern melde dich hier mit { $name } an:

    { $site }
