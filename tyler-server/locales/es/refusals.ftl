refusal-typed-text = { $what ->
    [label] La etiqueta
    [name] El nombre
    [reason] El motivo
   *[other] El texto
} debe caber en una línea de { $longest } caracteres como máximo
refusal-duration = { $text } no es una duración entre 1s y 3650d. Escríbela así: 90m, 8h o 30d
refusal-not-open = No tienes permiso para este acceso. Pregunta al administrador
refusal-no-member = La dirección { $email } no es de ningún miembro. Pregunta al administrador
refusal-signed-out = Tu sesión se ha cerrado. Vuelve a iniciar sesión
refusal-recovery-code = Este código de recuperación ya no sirve. Prueba con otro
refusal-grant-cap = El servidor admite como máximo { $most } autorizaciones a la vez. Pide al administrador que haga sitio
refusal-entry-cap = El servidor admite como máximo { $most } autorizaciones a la vez, y una red cuenta una vez por servicio. Pide al administrador que haga sitio
refusal-network-cap = Ya tienes el máximo de redes ({ $most }). Quita una primero
refusal-network-gone = Esta red ya no está entre las tuyas
refusal-device-cap = Ya tienes el máximo de tokens de dispositivo ({ $most }). Revoca uno primero
refusal-device-gone = Este token de dispositivo se ha revocado. Crea otro
refusal-phone-cap = Tu acceso puede seguir a { $most } móviles como máximo. Deja de seguir a uno primero
refusal-phone-gone = Tu acceso ya no sigue a ese móvil
refusal-request-cap = Ya tienes el máximo de solicitudes pendientes o en curso ({ $most }). Termina una primero
refusal-request-over = Este acceso ya ha terminado. Vuelve a solicitarlo
refusal-request-settled = Esta solicitud ya no está pendiente: se ha decidido, se ha retirado o ha caducado
refusal-not-approver = Solo deciden las personas designadas, y nunca sobre su propia solicitud
refusal-no-decision = Elige «Aprobar» o «Rechazar»
refusal-not-by-request = Este acceso no se solicita. Autoriza la red en su lugar
refusal-too-long = El acceso a { $list } no puede pasar de { $most } por adelantado. Pide { $room } o menos
refusal-needs-reason = Para { $list } hace falta un motivo. Di en pocas palabras para qué es
refusal-already-waiting = Ya hay una solicitud pendiente para esto. Retírala si quieres pedir otra cosa
refusal-lapsed-at-once = La solicitud ha caducado al instante
refusal-no-approver = Nadie más que tú puede aprobar { $list }. Pide al administrador que designe a otra persona
refusal-moved = Tu dirección ha cambiado desde la página anterior. Compruébala y vuelve a solicitarlo

refusal-heading = No se ha cambiado nada
refusal-for-admin = Enséñale esto al administrador: { $detail }
