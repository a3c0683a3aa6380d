// A person at Chromium, and the checks that every page must pass.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import axe from "axe-core";
import { chromium } from "playwright-core";
import { PATIENCE_MS, setting, waitFor } from "./lab.js";

/** @import { Locator, Page } from "playwright-core" */

const PHONE = { width: 360, height: 740 };
const DESKTOP = { width: 1280, height: 800 };
const MOST_TAB_STOPS = 80;
const TOUCH_TARGET = 44;

/** "mouse" and "keyboard" have JavaScript; "no-script" is a mouse without it. */
const manner = setting("MANNER");
export const hasScript = manner !== "no-script";

/** The server's names for one family each, which only this browser resolves. */
const familyHosts = ["V4", "V6"].flatMap((family) => {
  const host = process.env[`IP${family}_HOST`];
  return host ? [{ url: new URL(`https://${host}`), address: setting(`SERVER_${family}`) }] : [];
});

/**
 * Runs `steps` in a new browser, and fails if any page had a fault.
 * @param {(visitor: Visitor) => Promise<void>} steps
 * @param {{ canInstall?: boolean, flags?: string[] }} needs
 */
export async function journey(steps, { canInstall = false, flags = [] } = {}) {
  const executablePath = setting("PATH").split(delimiter).map((folder) => join(folder, "chromium")).find(existsSync);
  assert(executablePath, "chromium is not on PATH; `make test` installs it");
  const names = familyHosts.map(({ url, address }) => `MAP ${url.hostname} ${address}`);
  // The lab's addresses play public ones, but Chromium takes 2001:db8::/32 for a local network.
  const spaces = familyHosts.map(({ url, address }) => `${address}:${url.port}=public`);
  const args = ["--disable-gpu", "--disable-quic", `--host-resolver-rules=${names}`, `--ip-address-space-overrides=${spaces}`];
  // The certificate is from the test's own authority.
  const options = { baseURL: setting("BASE_URL"), ignoreHTTPSErrors: true, javaScriptEnabled: hasScript };
  const screen = /** @type {const} */ ({ ...options, viewport: PHONE, reducedMotion: "reduce" });
  // Chromium installs no page from a private window, or from behind a certificate warning.
  args.push(...flags);
  if (canInstall) args.push(`--unsafely-treat-insecure-origin-as-secure=${options.baseURL}`);
  const browser = canInstall
    ? await chromium.launchPersistentContext("", { ...screen, executablePath, args })
    : await chromium.launch({ executablePath, args });
  const visitor = new Visitor(await browser.newPage(screen));
  try {
    await steps(visitor);
    assert.deepEqual(visitor.faults, []);
  } catch (error) {
    console.log(`at ${visitor.page.url()}:\n${await visitor.page.locator("body").innerText()}`, visitor.faults);
    throw error;
  } finally {
    await browser.close();
  }
}

export class Visitor {
  /** @type {string[]} */
  faults = [];
  /** @type {number | undefined} */
  #expectedStatus;

  /** @param {Page} page */
  constructor(page) {
    this.page = page;
    page.setDefaultTimeout(PATIENCE_MS);
    this.origins = [setting("BASE_URL"), ...familyHosts.map(({ url }) => url.origin)];
    page.on("request", (request) => {
      const url = new URL(request.url());
      // Chromium draws its own date picker from a data: image.
      if (url.protocol !== "data:" && !this.origins.includes(url.origin)) this.faults.push(`a request to ${url}`);
    });
    page.on("pageerror", (error) => this.faults.push(`a script failed: ${error}`));
    // Breaches of the content security policy arrive here too.
    page.on("console", (message) => {
      if (message.type() !== "error" || message.text().includes(`status of ${this.#expectedStatus}`)) return;
      this.faults.push(`on the console of ${page.url()}: ${message.text()}`);
    });
  }

  /** Runs a step that the server must refuse. @param {number} status @param {() => Promise<unknown>} step */
  async refused(status, step) {
    this.#expectedStatus = status;
    await Promise.all([this.page.waitForResponse((response) => response.status() === status), step()]);
    await this.page.waitForLoadState();
    this.#expectedStatus = undefined;
  }

  /** Waits until the page shows `words`. @param {string | RegExp} words @param {Page | Locator} within */
  async sees(words, within = this.page) {
    await within.getByText(words).filter({ visible: true }).first().waitFor();
  }

  /** Waits for the agent's report, which arrives by itself with JavaScript and through a link without. */
  async seesPortOpen() {
    const words = /You're in\.|This phone is in|open on 1 of 1 server/;
    if (hasScript) return this.sees(words);
    await waitFor(words.source, async () => {
      if (words.test(await this.page.locator("main").innerText())) return true;
      await this.follows("Check again");
      return false;
    });
  }

  /** The list item or table row that holds `words`. @param {string} words */
  row(words) {
    return this.page.locator("main li, tbody tr").filter({ hasText: words }).first();
  }

  /** @param {string | RegExp} label @param {string} text @param {Page | Locator} within */
  async types(label, text, within = this.page) {
    const field = within.getByLabel(label).and(this.page.locator("input, textarea")).first();
    if (manner !== "keyboard") return field.fill(text);
    await this.#tabTo(field);
    await this.page.keyboard.type(text);
  }

  /** Presses a button that leads to a new page. @param {string | RegExp} name @param {Page | Locator} within */
  async presses(name, within = this.page) {
    await this.#leaveBy(within.getByRole("button", { name }).first());
  }

  /** @param {string | RegExp} name @param {Page | Locator} within */
  async follows(name, within = this.page) {
    await this.#leaveBy(within.getByRole("link", { name }).first());
  }

  /** Uses a control that stays on the page. @param {Locator} control */
  async uses(control) {
    if (manner !== "keyboard") return control.click();
    await this.#tabTo(control);
    await this.page.keyboard.press("Enter");
  }

  /** @param {Locator} control */
  async #leaveBy(control) {
    console.log(`using ${control}`);
    await Promise.all([this.page.waitForEvent("load"), this.uses(control)]);
  }

  /** @param {Locator} control */
  async #tabTo(control) {
    const target = await control.elementHandle();
    for (let stops = 0; !(await target?.evaluate((element) => element.matches(":focus"))); stops++) {
      assert(stops < MOST_TAB_STOPS, `the Tab key does not reach ${control}`);
      await this.page.keyboard.press("Tab");
    }
    const outline = await control.evaluate((element) => getComputedStyle(element).outlineStyle);
    assert.notEqual(outline, "none", `${control} does not show its focus`);
  }

  /** Checks the current page, and photographs it if SCREENSHOTS names a folder. @param {string} name */
  async inspects(name) {
    console.log(`inspecting ${name}`);
    const faults = await this.page.evaluate(layoutFaults, TOUCH_TARGET);
    // axe needs timers, which stop without JavaScript; the markup is the same in every manner.
    if (manner === "mouse") {
      await this.page.evaluate(axe.source);
      faults.push(...(await this.#barriers("light", {})), ...(await this.#barriers("dark", { runOnly: ["color-contrast"] })));
      if (process.env.SCREENSHOTS) await this.#photograph(join(process.env.SCREENSHOTS, name));
      await this.page.emulateMedia({ colorScheme: "light" });
    }
    this.faults.push(...faults.map((fault) => `${name}: ${fault}`));
  }

  /** @param {"light" | "dark"} colorScheme @param {axe.RunOptions} options */
  async #barriers(colorScheme, options) {
    await this.page.emulateMedia({ colorScheme });
    /** @type {axe.Result[]} */
    const found = await this.page.evaluate(
      `axe.run(${JSON.stringify({ ...options, preload: false, resultTypes: ["violations"] })}).then((all) => all.violations)`,
    );
    return found
      .filter(({ impact }) => impact === "serious" || impact === "critical")
      .map(({ help, nodes }) => `${help} (${colorScheme}): ${nodes.map((node) => node.html).join(" ")}`);
  }

  /** @param {string} stem */
  async #photograph(stem) {
    for (const viewport of [DESKTOP, PHONE]) {
      await this.page.setViewportSize(viewport);
      for (const colorScheme of /** @type {const} */ (["dark", "light"])) {
        await this.page.emulateMedia({ colorScheme });
        await this.page.screenshot({ path: `${stem}-${viewport.width}-${colorScheme}.png`, fullPage: true, caret: "initial" });
      }
    }
  }
}

/** Runs in the page. @param {number} touchTarget */
function layoutFaults(touchTarget) {
  const { scrollWidth, clientWidth } = document.documentElement;
  const small = [...document.querySelectorAll("button, .button, nav a, summary")].filter(
    (control) => control.checkVisibility() && Math.round(control.getBoundingClientRect().height) < touchTarget,
  );
  const faults = small.map((control) => `too small to touch: ${control.outerHTML}`);
  return scrollWidth > clientWidth ? [...faults, `${scrollWidth} px wide on a ${clientWidth} px screen`] : faults;
}
