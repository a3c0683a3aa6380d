names-and = { $names } y { $last }
names-and-i = { $names } e { $last }
names-and-more = { $names } y { $count } más
names-and-unnamed = { $names } y otros servicios

offer-reach = Todo lo que esté en esta wifi podrá usar { $names }, durante { $lifetime }.
offer-access = Todo lo que esté en esta wifi tendrá acceso, durante { $lifetime }.
offer-address = Tu dirección aquí es { $address }.
offer-range = Se incluye el resto de su red, { $range }.
offer-maybe-second = Si esta red también tiene una dirección { $family }, se autorizará igualmente.
offer-second = También se autorizará la dirección { $family } de esta red, { $address }.
offer-second-shared = Esa segunda dirección parece compartida con mucha más gente, que también entraría.
offer-shared = Esta dirección parece compartida con mucha más gente, como en una red móvil, una VPN o el relay privado de iCloud. Esa gente también entraría, y tu dirección puede cambiar pronto. Si puedes, usa la wifi de casa, sin VPN ni relay.
offer-limit = { $cap ->
    [one] Has llegado al límite de { $cap } red.
   *[other] Has llegado al límite de { $cap } redes.
}
offer-one-must-go = Hay que quitar una. Si no eliges otra, será { $network }.
offer-which = Red que se quitará
offer-removes = Al autorizar esta se quitará { $networks }. Para evitarlo, quita antes otra en «Mis redes».
offer-network = { $name }, añadida { $added }
offer-hidden-network = la red que empieza por { $start }, añadida { $added }
offer-moved = Tu dirección ha cambiado desde la página anterior, así que aún no se ha autorizado nada. Revísala y confirma de nuevo.
offer-at-limit = Aún no se ha autorizado nada: has llegado al límite de redes.

result-title = Autorizado
result-open = Ya estás dentro.
result-partly-open = De momento, abierto solo en parte.
result-waiting = Ya casi está…
result-stuck = Aún sin confirmar.
result-unknown = Ya debería funcionar.
result-ended = Este acceso ha terminado.
result-elsewhere = Ahora estás en otra red.
result-elsewhere-text = Esta página se refería a la red autorizada, no a la que estás usando.
result-can-reach = Todo lo que esté en esta wifi ya puede usar { $names }, { $until }.
result-may-reach = Todo lo que esté en esta wifi tiene permiso para usar { $names }, { $until }.
result-has-access = Todo lo que esté en esta wifi ya tiene acceso, { $until }.
result-is-allowed = Todo lo que esté en esta wifi tiene permiso para entrar, { $until }.
result-second-shared = La segunda dirección de esta red parece compartida con mucha más gente, que ahora también puede entrar.
result-second-refused = Puede que algunos dispositivos no entren. La dirección { $family } de esta red no se ha autorizado porque has llegado al límite de redes. Quita una y autoriza de nuevo.
result-no-tv = Puede que una tele o una consola no entre: esto solo cubre IPv6, y muchas usan IPv4.
result-one-family = Esto solo cubre { $family }. Un dispositivo que se conecte aquí por { $other } no entra.
result-other-link = Si algún dispositivo no puede conectarse, abre en él un enlace nuevo.
result-other-code = Si algún dispositivo no puede conectarse, usa en él otro código.
result-other-invitation = Si algún dispositivo no puede conectarse, pide al administrador una invitación y ábrela en él.
result-replaced = Para hacer sitio, se ha quitado { $name }.
result-replaced-another = Para hacer sitio, se ha quitado otra de tus redes.
result-next = Puedes cerrar esta página y abrir la app o la web como siempre.
result-reminder = Recibirás un correo antes de que termine tu acceso.
result-no-reminder = No habrá ningún aviso antes de que termine tu acceso.
result-come-back = Para renovarlo, o si deja de funcionar, vuelve con este navegador. Para eso, guarda «Mis redes» en favoritos.
result-sign-in-ends = Esta sesión dura { $duration }. Después, para renovar tu acceso o usar otra dirección, necesitarás un enlace nuevo. Un administrador puede usar un código de recuperación.
result-codes-left = Ese código ya está gastado y tienes { $left } más. En el servidor, { $codes } genera otros nuevos y { $link } inicia tu sesión.
result-details = Detalles
result-address = Se ha autorizado { $address }.
result-second = La dirección { $family } de esta red, { $address }, también está autorizada.

progress-title = Tu acceso
progress-count = { $total ->
    [one] Está abierto en { $open } de { $total } servidor.
   *[other] Está abierto en { $open } de { $total } servidores.
}
progress-checked = Está abierto, sin esperar a ningún servidor.
progress-unknown = Ningún servidor puede confirmarlo aquí, así que haz la prueba. Si no funciona, avisa al administrador.
progress-unconfirmed = También debería funcionar con { $names }, pero ningún servidor puede confirmarlo aquí.
progress-rest-unconfirmed = Lo demás que se comparte contigo también debería funcionar, pero ningún servidor puede confirmarlo aquí.
progress-ended = Ya no hay nada abierto con este acceso.
progress-offline = { $count ->
    [one] { $count } servidor está desconectado y se pondrá al día cuando vuelva.
   *[other] { $count } servidores están desconectados y se pondrán al día cuando vuelvan.
}
progress-failing = { $count ->
    [one] { $count } servidor ha informado de un problema; avisa al administrador.
   *[other] { $count } servidores han informado de un problema; avisa al administrador.
}
progress-fetching = { $count ->
    [one] { $count } servidor solo busca cambios de vez en cuando, así que puede tardar un poco.
   *[other] { $count } servidores solo buscan cambios de vez en cuando, así que puede tardar un poco.
}
progress-waiting = { $count ->
    [one] Esperando la respuesta de { $count } servidor.
   *[other] Esperando la respuesta de { $count } servidores.
}
progress-check-again = Volver a comprobar
progress-expired = Esta página ha caducado
progress-expired-text = Inicia sesión para ver tus redes.

home-title = Mis redes
home-no-list = Ahora mismo no hay nada compartido contigo
home-no-list-text = Pide acceso al administrador y vuelve después a esta página.
home-only-requests = Solo tienes acceso mediante solicitud
home-unused-networks = Redes anteriores
home-not-in-use = Sin uso
home-unused-devices = Tokens de dispositivo
home-is-it-a-home = ¿Es esta la red de una casa?
home-authorize = Autorizar esta red
home-networks = Redes autorizadas
home-none = Todavía ninguna.
home-count = { $count } de un máximo de { $cap }.
home-full = Una nueva sustituiría a una de estas, y podrías elegir cuál.
home-this-network = Esta red
home-unnamed = Red sin nombre
home-this-one = estás aquí
home-by-device = dispositivo
home-lasts = Acceso { $until }
home-added = añadida { $when }
home-add-label = Ponerle nombre
home-change-label = Cambiar el nombre
home-label = Nombre
home-label-example = Casa
home-save = Guardar
home-saved = Nombre guardado.
home-renew = Renovar
home-renewed = Se ha renovado { $name }. Ahora termina { $when }.
home-remove = Quitar
home-remove-heading = ¿Quitar { $name }?
home-remove-text = Todos sus dispositivos pierden el acceso al instante, salvo que otra persona también la haya autorizado.
home-removed = Se ha quitado { $name }.
home-devices = ¿Tu dirección cambia a menudo?
home-devices-text = Con un token de dispositivo, un router o un ordenador siempre encendido mantiene tu casa autorizada.
home-revoke = Revocar
home-device-name = Nombre del dispositivo
home-device-example = Router
home-create-token = Crear token

use-today = usada hoy
use-not-for = usada por última vez hace { $span }
use-not-in = sin usar desde hace { $span }
use-seen = vista en uso hace { $span }
use-may-end = No se ha usado, así que puede terminar dentro de { $span }. Para conservarla, vuelve a usarla o pulsa «Renovar».
