oidc-sign-in = Iniciar sesión con { $name }
oidc-another-account = Usar otra cuenta
oidc-not-you = ¿No eres tú?
oidc-no-account = ¿No tienes cuenta allí? Pide una invitación al administrador.
oidc-not-done = No ha funcionado
oidc-failed = No se ha podido iniciar sesión con { $name } y no se ha cambiado nada. Vuelve a intentarlo en un momento o inicia sesión de otra forma. Si sigue fallando, enséñale esto al administrador:
oidc-declined = Has cancelado, o { $name } no te permite usar este sitio. Si no has cancelado, enséñale esto al administrador:
oidc-out-of-date = Este inicio de sesión ya no es válido
oidc-out-of-date-text = Ya se ha usado, ha tardado demasiado o empezó en otro navegador. No se ha cambiado nada. Si empiezas de nuevo, quédate en este navegador y permite las cookies.
oidc-needs-tie-with-mail = Quien administra o aprueba solicitudes debe vincular antes su cuenta. Inicia sesión con un enlace recibido por correo y pulsa «Vincular { $name }» en «Mis redes».
oidc-tied-by-email = Tu sesión se basa en el correo que ha indicado { $name }, lo que nunca permite administrar ni aprobar solicitudes. Si tienes esos permisos, inicia sesión con un enlace de tyler-server login-link y luego vincula { $name } en «Mis redes».
oidc-tied-by-email-with-mail = Tu sesión se basa en el correo que ha indicado { $name }, lo que nunca permite administrar ni aprobar solicitudes. Si tienes esos permisos, inicia sesión con un enlace recibido por correo y luego vincula { $name } en «Mis redes».

oidc-no-email = Tu cuenta de { $name } no tiene un correo que se pueda usar aquí. Enséñale esto al administrador
oidc-unverified = La dirección { $email } no está verificada en { $name }. Verifícala allí, o inicia sesión de otra forma y vincula { $name } en «Mis redes»
oidc-stranger = Te has identificado en { $name } como { $email }, que no es miembro de este sitio. Pide a un administrador que te añada
oidc-needs-tie = Quien administra o aprueba solicitudes debe vincular antes su cuenta. Inicia sesión con un enlace de tyler-server login-link y pulsa «Vincular { $name }» en «Mis redes»
oidc-tied-to-another = Hay otra cuenta de { $name } vinculada a { $email }. Inicia sesión con ella o pide a un administrador que la desvincule
oidc-not-in-group = Tu cuenta de { $name } no figura en el grupo que puede iniciar sesión aquí. Pide a un administrador que te añada
oidc-left = Ya no estás en el grupo de { $name } que te hacía miembro, así que tu acceso ha terminado. Si es un error, habla con un administrador
oidc-taken = Esa cuenta de { $name } está vinculada a otro miembro. Prueba con la tuya
oidc-weaker-sign-in = Con esta sesión no puedes cambiar la vinculación con { $name }. Inicia sesión con { $name } o pide a un administrador que la quite
oidc-stays-connected = Eres miembro por un grupo de { $name }, así que solo un administrador puede desvincular la cuenta
oidc-not-connected = No hay ninguna cuenta de { $name } vinculada, así que no hay nada que desvincular
oidc-sign-in-first = Tu acceso depende de un grupo de { $name }. Para autorizar, renovar o cambiar un acceso, inicia sesión antes con { $name }
oidc-connect-first = Tu acceso depende de un grupo de { $name } y, como apruebas solicitudes, debes vincular tu cuenta personalmente. Pide a un administrador un enlace de tyler-server login-link, inicia sesión con él y vincula { $name } en «Mis redes»
oidc-group-is-off = Tu acceso dependía de un grupo que este sitio ya no usa, así que no puedes autorizar, renovar ni cambiar un acceso. Pide al administrador que te mantenga como miembro
oidc-approver-away = Ahora mismo nadie puede aprobar { $list }. Pide a quien aprueba que inicie sesión, o al administrador que designe a otra persona
oidc-asker-lapsed = Aún no se puede aprobar: { $member } es miembro por un grupo y su plazo ha vencido. Antes debe volver a iniciar sesión en el proveedor del grupo

oidc-own-heading = Tu cuenta de { $name }
oidc-own-offer = Vincúlala para iniciar sesión con { $name }, en cualquier navegador y sin enlace.
oidc-own-since = La cuenta { $account } se vinculó { $when }. Puedes iniciar sesión con { $name }.
oidc-own-by-group = Eres miembro mientras estés en el grupo de { $name }.
oidc-own-raise = Por ahora { $name } solo te identifica como miembro. Vuelve a vincular la cuenta para poder también administrar o aprobar solicitudes.
oidc-connect = Vincular { $name }
oidc-continue = Continuar a { $name }
oidc-connect-question = ¿Vincular la cuenta { $account } de { $name } a { $member }?
oidc-connect-effect = Quien pueda entrar en esa cuenta de { $name } podrá iniciar sesión aquí en tu nombre. Vincúlala solo si es tuya.
oidc-connect-other-email = La dirección de esa cuenta no es la que tienes aquí. Puede ser de otra persona que haya usado este navegador.
oidc-connect-no-email = { $name } no ha indicado ningún correo para esa cuenta. Puede ser de otra persona que haya usado este navegador.
oidc-connect-unverified = Esa dirección no está verificada en { $name }, así que la cuenta podría ser de otra persona.
oidc-connect-rights = Esa cuenta tendrá tus permisos para administrar o aprobar solicitudes.
oidc-connect-replaces = Sustituye a { $account }.
oidc-connect-agree = Vincular esta cuenta
oidc-connect-late = Esa pregunta ya no es válida y no se ha cambiado nada. Vuelve a pulsar «Vincular { $name }» en «Mis redes».
oidc-connected = Tu cuenta de { $name } está vinculada.
oidc-disconnect = Desvincular
oidc-disconnect-question = ¿Desvincular { $name }?
oidc-disconnect-effect = Se cierran todas las sesiones iniciadas con { $name }.
oidc-disconnect-passkeys = Estas llaves de acceso se añadieron desde una de esas sesiones y se quitan: { $passkeys }.
oidc-disconnect-stays = Tus redes, dispositivos y móviles se conservan. Revísalos si la cuenta era de otra persona.
oidc-disconnect-again = Si una cuenta de { $name } tiene { $email } como dirección verificada, «Iniciar sesión con { $name }» la vincula de nuevo.
oidc-disconnected = Tu cuenta de { $name } está desvinculada.

oidc-other-device = Si algún dispositivo no puede conectarse, inicia sesión con { $name } en él.
oidc-other-device-or-invitation = Si algún dispositivo no puede conectarse, inicia sesión con { $name } en él o pide una invitación al administrador.
oidc-sign-in-ends = Esta sesión dura { $duration }. Para renovar tu acceso o usar otra dirección, vuelve e inicia sesión con { $name }.
oidc-mail-reminder =
    Algo que autorizaste termina pronto.
    Para renovarlo, inicia sesión aquí con { $name }:

    { $site }
