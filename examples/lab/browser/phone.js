// A member has their phone followed, and takes it from one network to the next.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { command, expectPort, setting } from "./lab.js";
import { hasScript, journey } from "./visitor.js";

/** @import { Visitor } from "./visitor.js" */

const HOME = setting("VISITOR_V4");
const [CAFE, STATION] = ["203.0.113.201", "203.0.113.202"];
/** The server's SHARED_RANGES_FILE lists it. */
const RELAY = "203.0.113.203";
const MY_NETWORKS = `${setting("BASE_URL")}/me`;
const OTHER_SITE = "http://127.0.0.1:8099";

/** @param {string} line */
const ip = (line) => execFileSync("ip", line.split(" "));

for (const address of [CAFE, STATION, RELAY]) ip(`address add ${address}/32 dev eth0`);

const elsewhere = createServer((request, response) => {
  if (request.url === "/redirect") response.writeHead(302, { location: MY_NETWORKS });
  else response.writeHead(200, { "content-type": "text/html" });
  response.end(`<a href="${MY_NETWORKS}">link</a> <a href="/redirect">redirect</a>`);
});
await once(elsewhere.listen(8099, "127.0.0.1").unref(), "listening");

/**
 * From now on this host's packets come from `address`. Changing the interface would do that too, but Chromium
 * would then cut requests short at a time of its own.
 * @param {Visitor} phone @param {string} address
 */
async function goTo(phone, address) {
  if (hasScript) await phone.page.locator('[hx-get]:not([hx-trigger="every 30s"])').waitFor({ state: "detached" });
  await phone.page.waitForLoadState("networkidle");
  ip(`route replace 203.0.113.0/24 dev eth0 src ${address}`);
  await phone.page.evaluate("chrome.benchmarking.closeConnections()");
}

/** @returns {string[]} */
function followed() {
  /** @type {{ cidr: string, time_boxed: boolean }[]} */
  const grants = JSON.parse(command("grant", "list", "--json"));
  return grants.filter((grant) => grant.time_boxed).map((grant) => grant.cidr.replace("/32", ""));
}

/** @param {Visitor} phone @param {string} address */
async function isLetIn(phone, address) {
  await phone.page.locator("#phone-state details", { hasText: `It is let in at ${address}` }).waitFor();
  await phone.seesPortOpen();
  assert.deepEqual(followed(), [address]);
  await expectPort("V4", "answered");
}

/** As when an installed app is brought back, which a browser with no window cannot do. @param {Visitor} phone */
function bringToFront(phone) {
  return phone.page.evaluate(() => document.dispatchEvent(new Event("visibilitychange")));
}

/** @param {Visitor} phone */
async function open(phone) {
  await phone.page.goto("about:blank");
  await phone.page.goto("/me");
}

await journey(async (phone) => {
  await phone.page.goto(command("login-link", setting("ADMIN_EMAILS")));
  await phone.presses("Authorize");
  await phone.follows("My networks");
  await phone.inspects("phone-offer");
  await phone.presses("Follow this phone");
  await isLetIn(phone, HOME);
  const withScript = [installs, noTap, fromElsewhere, shared, sessionOver, stoppedMeanwhile];
  for (const part of hasScript ? withScript : [oneTap]) await part(phone);
  await goTo(phone, HOME);
  await expectPort("V4", "answered");
}, { canInstall: true, flags: ["--enable-net-benchmarking"] });

/** @param {Visitor} phone */
async function installs(phone) {
  const devtools = await phone.page.context().newCDPSession(phone.page);
  const { errors, data } = await devtools.send("Page.getAppManifest");
  assert.deepEqual(errors, []);
  assert.doesNotMatch(String(data), /tyler/i);
  const { installabilityErrors } = await devtools.send("Page.getInstallabilityErrors");
  assert.deepEqual(installabilityErrors, []);

  /** @type {{ src: string, sizes: string }[]} */
  const icons = JSON.parse(String(data)).icons;
  icons.push({ src: String(await phone.page.locator("link[rel=apple-touch-icon]").getAttribute("href")), sizes: "180x180" });
  for (const { src, sizes } of icons) {
    const drawn = await phone.page.evaluate(async (src) => {
      const image = Object.assign(new Image(), { src });
      await image.decode();
      return `${image.width}x${image.height}`;
    }, src);
    assert.equal(drawn, sizes);
  }
}

/** @param {Visitor} phone */
async function noTap(phone) {
  await goTo(phone, CAFE);
  await expectPort("V4", "dropped");
  await open(phone);
  await isLetIn(phone, CAFE);
  await phone.seesPortOpen();
  await phone.inspects("phone-followed");

  await goTo(phone, STATION);
  // The first try fails, as it may while a phone wakes.
  await phone.page.evaluate("{ const send = fetch; fetch = () => ((fetch = send), Promise.reject(new TypeError())); }");
  await bringToFront(phone);
  await isLetIn(phone, STATION);
  assert.equal(await phone.page.getByText("Your address here is").count(), 0);
  await phone.page.getByRole("link", { name: "Is this network a home?" }).waitFor();
  await goTo(phone, CAFE);
  await expectPort("V4", "dropped");
}

/** @param {Visitor} phone */
async function fromElsewhere(phone) {
  const { page } = phone;
  phone.origins.push(OTHER_SITE);

  /** @param {string} after */
  const staysPut = async (after) => {
    console.log(`after ${after}`);
    await page.waitForLoadState();
    await bringToFront(phone);
    assert.equal(await page.evaluate("window.posts"), 0, after);
    assert.deepEqual(followed(), [STATION], after);
  };
  // The script calls fetch at once, and with a second argument only to post, so counting needs no waiting.
  await page.addInitScript("{ const send = fetch; window.posts = 0; fetch = (...all) => ((posts += all.length - 1), send(...all)); }");

  await page.goto(OTHER_SITE);
  await page.goBack();
  await staysPut("going back from another site");
  for (const way of ["redirect", "link"]) {
    await page.goto(OTHER_SITE);
    await phone.follows(way);
    await staysPut(`a ${way}`);
  }
  await page.reload();
  await staysPut("a reload");
  await Promise.all([page.waitForEvent("load"), page.evaluate(() => location.reload())]);
  await staysPut("a reload by script");
  await goTo(phone, RELAY);
  await staysPut("a change of address");
  await phone.sees(`It is now at ${RELAY}`);
  await goTo(phone, CAFE);
  await staysPut("another");
  await phone.sees(`It is now at ${CAFE}`);
  await phone.inspects("phone-one-tap");
  await phone.presses("Let this phone in");
  await isLetIn(phone, CAFE);
  await bringToFront(phone);
  assert.equal(await page.evaluate("window.posts"), 1);

  // Opening it by its address afterwards needs no tap, though that takes the same place in the history.
  await page.goto(OTHER_SITE);
  await phone.follows("link");
  await goTo(phone, STATION);
  await page.goto("/me");
  await isLetIn(phone, STATION);
}

/** A page that only refreshes itself says so too. @param {Visitor} phone */
async function stoppedMeanwhile(phone) {
  await phone.page.goto(command("login-link", setting("ADMIN_EMAILS")));
  await phone.presses("Only sign in");
  await phone.follows("My networks");
  await phone.presses("Follow this phone");
  await phone.page.goto(OTHER_SITE);
  await phone.follows("link");
  command("grant", "revoke", STATION);
  await bringToFront(phone);
  await phone.sees("This phone is not followed any more");
}

/** @param {Visitor} phone */
async function shared(phone) {
  await goTo(phone, RELAY);
  await phone.refused(409, () => bringToFront(phone).then(() => phone.sees("lets them in too")));
  await open(phone);
  await phone.inspects("phone-shared");
  assert.deepEqual(followed(), [STATION]);
  await phone.presses("Let this phone in anyway");
  await isLetIn(phone, RELAY);
}

/** @param {Visitor} phone */
async function sessionOver(phone) {
  await phone.follows("People");
  await phone.follows("Phones");
  await phone.inspects("admin-phones");
  await phone.page.context().clearCookies({ name: /session/ });
  await goTo(phone, STATION);
  await open(phone);
  await isLetIn(phone, STATION);
  await phone.inspects("phone-signed-out");

  command("grant", "revoke", STATION);
  await phone.refused(403, () => bringToFront(phone).then(() => phone.sees("This phone is not followed")));
  await expectPort("V4", "dropped");
}

/** @param {Visitor} phone */
async function oneTap(phone) {
  await goTo(phone, CAFE);
  await open(phone);
  await expectPort("V4", "dropped");
  await phone.presses("Let this phone in");
  await isLetIn(phone, CAFE);
  await phone.presses("Stop following this phone");
  await expectPort("V4", "dropped");
}
