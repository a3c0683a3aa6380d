frame-own-pages = Mis páginas
frame-my-networks = Mis redes
frame-requests = Solicitudes
frame-approvals = { $waiting ->
    [0] Aprobaciones
   *[other] Aprobaciones ({ $waiting })
}
frame-sign-out = Cerrar sesión
frame-cannot-store = El servidor no puede guardar cambios en este momento.

frame-other-sign-in = Para esta página tienes que iniciar sesión de otra forma
frame-invited = Tu sesión procede de una invitación, que nunca permite administrar ni aprobar solicitudes. Si tienes esos permisos, inicia sesión con un enlace de tyler-server login-link.
frame-invited-with-mail = Tu sesión procede de una invitación, que nunca permite administrar ni aprobar solicitudes. Si tienes esos permisos, inicia sesión con un enlace recibido por correo o con uno de tyler-server login-link.
frame-for-admins = Esta página es para administradores
frame-only-a-member = Has iniciado sesión como miembro.
