// Sends a followed phone's form without a tap. It never loads a page, so it cannot loop.
"use strict";
{
  /** @param {string} id */
  const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
  const [arrival] = /** @type {PerformanceNavigationTiming[]} */ (performance.getEntriesByType("navigation"));

  // Another site can send the browser back here. And at a reload, Chromium no longer says where the page came from.
  const isReturn = arrival?.type === "back_forward" && !document.wasDiscarded;
  const neededTap = arrival?.type !== "navigate" && history.state?.needsTap;
  let isAutomatic = "direct" in element("phone").dataset && !isReturn && !neededTap;
  history.replaceState({ needsTap: !isAutomatic }, "");
  addEventListener("pagehide", () => (isAutomatic = false));

  /** Only the latest answer is shown. */
  let latest = 0;

  /**
   * Where a tap is needed, this only brings the page up to date. A phone that wakes may be between two networks, so
   * it tries three times.
   * @param {number} triesLeft
   */
  async function move(triesLeft = 2) {
    if (document.hidden) return;
    const turn = ++latest;
    const form = /** @type {HTMLFormElement} */ (element("phone-move"));
    const body = new URLSearchParams({ csrf: form.csrf.value, automatic: "yes" });
    const sent = isAutomatic ? fetch(form.action, { method: "POST", body }) : fetch("/me");
    const isLoaded = await sent.then((reply) => reply.ok).catch(() => false);
    const text = await sent.then((reply) => reply.text()).catch(() => "");
    if (turn !== latest) return;
    if (!text && triesLeft > 0) return void setTimeout(() => turn === latest && move(triesLeft - 1), 1000);

    const answer = new DOMParser().parseFromString(text, "text/html");
    const [state, controls] = ["phone-state", "phone-move"].map((id) => answer.getElementById(id));
    if (state && controls) {
      element("phone-state").replaceChildren(...state.childNodes);
      form.replaceWith(controls);
      htmx.process(element("phone-state"));
      // The offer of a standing grant names the address that the page was loaded at.
      if (answer.getElementById("phone")?.dataset.address !== element("phone").dataset.address) {
        document.getElementById("home-offer")?.remove();
      }
      const mayBeHome = answer.querySelector("#home-offer, #home-link:not([hidden])");
      document.getElementById("home-link")?.toggleAttribute("hidden", !mayBeHome || Boolean(document.getElementById("home-offer")));
      return;
    }
    // A page without this phone's part.
    const isStopped = isLoaded && Boolean(text);
    form.hidden = isStopped;
    const { stopped = "", noAnswer = "" } = element("phone").dataset;
    const reason = isStopped ? [stopped] : [...answer.querySelectorAll("main.card > h1, main.card > h1 + p")].map((part) => part.textContent);
    const note = document.createElement("p");
    note.className = "note bad";
    note.textContent = reason.join(". ") || noAnswer;
    element("phone-state").replaceChildren(note);
  }

  // An installed app comes back to the front without loading again, perhaps before its network does.
  document.addEventListener("visibilitychange", () => move());
  addEventListener("online", () => move());
  if (isAutomatic && "due" in element("phone").dataset) move();
}
