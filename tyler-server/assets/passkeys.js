// The forms that sign in with a passkey or add one. Each stays hidden where it could not work.
"use strict";
{
  const toBytes = (text) => Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));
  const toText = (bytes) =>
    btoa(String.fromCharCode(...new Uint8Array(bytes))).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
  const post = (path, form) => fetch(path, { method: "POST", body: new URLSearchParams(new FormData(form)) });
  const canWork = (origin) => Boolean(window.PublicKeyCredential) && origin === location.origin;

  async function askAuthenticator(verb, options) {
    const publicKey = { ...options, challenge: toBytes(options.challenge) };
    if (verb === "create") {
      publicKey.user.id = toBytes(options.user.id);
      publicKey.excludeCredentials.forEach((held) => (held.id = toBytes(held.id)));
    }
    const credential = await navigator.credentials[verb]({ publicKey });
    const parts = ["clientDataJSON", ...(verb === "create" ? ["attestationObject"] : ["authenticatorData", "signature", "userHandle"])];
    const response = Object.fromEntries(parts.map((part) => [part, toText(credential.response[part])]));
    const extensions = credential.getClientExtensionResults();
    return JSON.stringify({ id: credential.id, rawId: toText(credential.rawId), type: credential.type, response, extensions });
  }

  async function submit(form) {
    const [alert, button] = ["[role=alert]", "button"].map((selector) => form.querySelector(selector));
    if (button.ariaBusy) return;
    button.ariaBusy = "true";
    alert.hidden = true;
    try {
      form.elements.ticket.value = form.elements.answer.value = "";
      const reply = await post(`${form.getAttribute("action")}/challenge`, form);
      // Otherwise the form goes out empty, and the page that answers it says what is wrong.
      if (reply.ok && !reply.redirected) {
        const { options, ticket } = await reply.json();
        form.elements.answer.value = await askAuthenticator(form.dataset.passkey, options);
        form.elements.ticket.value = ticket;
      }
      form.submit();
    } catch (error) {
      alert.textContent = (error.name === "InvalidStateError" && form.dataset.held) || form.dataset.failed;
      alert.hidden = false;
    } finally {
      button.ariaBusy = null;
    }
  }

  function noteWhenSeen(offer) {
    const observer = new IntersectionObserver((entries) => {
      if (!entries.some((entry) => entry.isIntersecting)) return;
      observer.disconnect();
      post("/me/passkeys/offered", offer).catch(() => {});
    });
    observer.observe(offer.querySelector("button"));
  }

  // A page loads this once for each of its forms.
  for (const form of document.querySelectorAll("form[data-passkey][hidden]")) {
    if (!canWork(form.dataset.origin)) continue;
    form.hidden = false;
    form.closest("#passkeys")?.removeAttribute("hidden");
    document.querySelector("[data-no-passkeys]")?.remove();
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      submit(form);
    });
    if ("offer" in form.dataset) noteWhenSeen(form);
  }
}
