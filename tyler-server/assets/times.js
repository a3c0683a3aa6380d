// Puts times into the reader's own zone. Without this they are relative.
(() => {
  const DAY = 86_400_000;
  const language = document.documentElement.lang;
  const locale = navigator.languages.find((tag) => tag.split("-")[0] === language) ?? language;

  /**
   * Browsers know neither the French first of the month nor the Spanish one o'clock.
   * @param {Date} time @param {Intl.DateTimeFormatOptions} parts
   */
  function inWords(time, parts) {
    const words = time.toLocaleString(locale, parts);
    if (language === "fr") return words.replace(/\b1(?=\s\p{L}{3})/u, "1er");
    return language === "es" ? words.replace(/\ba las(?=\s0?1:)/, "a la") : words;
  }

  function localize() {
    for (const element of document.querySelectorAll("time:not([title])")) {
      const time = new Date(element.dateTime);
      element.title = inWords(time, { dateStyle: "full", timeStyle: "short" });
      if (!element.dataset.as) continue;
      const distance = Math.abs(time - Date.now());
      const hour = distance < 3 * DAY ? { hour: "numeric", minute: "2-digit" } : {};
      const year = distance > 300 * DAY ? { year: "numeric" } : {};
      const date = inWords(time, { day: "numeric", month: "long", ...hour, ...year });
      element.textContent = element.dataset.as.replace("%s", date);
    }
  }

  localize();
  new MutationObserver(localize).observe(document.body, { childList: true, subtree: true });
})();
