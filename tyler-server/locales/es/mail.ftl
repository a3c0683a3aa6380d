mail-link-subject = Tu enlace
mail-link =
    Abre este enlace desde la red que quieres autorizar:

    { $link }

    Si no lo has pedido, ignora este correo.
    Para la próxima vez, guarda en favoritos { $site }

mail-invitation-subject = Tu invitación
mail-invitation =
    Te han invitado. Escribe aquí esta dirección de correo:

    { $site }

    Guarda esa página en favoritos para la próxima vez.

mail-test-subject = Correo de prueba
mail-test = Esto es una prueba de la configuración del correo. No tienes que hacer nada.

mail-decision-subject = Hace falta tu decisión
mail-decision =
    Hay algo que espera tu decisión. Inicia sesión aquí:

    { $site }

mail-reminder-subject = Es hora de renovar
mail-reminder =
    Una de tus autorizaciones caduca pronto.
    Para renovarla, inicia sesión aquí:

    { $site }
mail-idle-reminder =
    Una de tus autorizaciones caduca pronto porque no se ha usado.
    Para conservarla, vuelve a usarla, o inicia sesión aquí y renuévala:

    { $site }
