// Passkeys with Chromium's virtual authenticator: a member's, and an admin's under ADMIN_PASSKEY=required.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { command, expectPort, mailedLink, setting } from "./lab.js";
import { hasScript, journey } from "./visitor.js";

/** @import { Visitor } from "./visitor.js" */

const [MEMBER, ADMIN, BASE_URL] = ["MEMBER", "ADMIN_EMAILS", "BASE_URL"].map(setting);
const SIGN_IN = "Sign in with a passkey";
const ADD = "Add a passkey";
/** Browsers let a page of this origin use the door's passkeys, so it is the server that must refuse. */
const SUBDOMAIN = BASE_URL.replace("//", "//www.");

/** Gives the browser a device that keeps passkeys and verifies its user. @param {Visitor} visitor */
async function plugIn({ page }) {
  const chromium = await page.context().newCDPSession(page);
  await chromium.send("WebAuthn.enable");
  const { authenticatorId } = await chromium.send("WebAuthn.addVirtualAuthenticator", {
    options: { protocol: "ctap2", transport: "internal", hasResidentKey: true, hasUserVerification: true, isUserVerified: true },
  });
  return {
    passkeys: async () => (await chromium.send("WebAuthn.getCredentials", { authenticatorId })).credentials,
    clear: () => chromium.send("WebAuthn.clearCredentials", { authenticatorId }),
    /** @param {boolean} isUserVerified */
    knowsUser: (isUserVerified) => chromium.send("WebAuthn.setUserVerified", { authenticatorId, isUserVerified }),
  };
}

/** @param {Visitor} visitor */
async function startAnew({ page }) {
  await page.context().clearCookies();
  await page.goto("/");
}

/** @param {Visitor} visitor */
async function isTurnedAway(visitor, words = "This passkey does not work here") {
  await visitor.refused(403, () => visitor.presses(SIGN_IN));
  await visitor.sees(words);
  assert(!(await visitor.page.context().cookies()).some(({ name }) => name.endsWith("session")));
}

/** @param {Visitor} member @param {Awaited<ReturnType<typeof plugIn>>} device */
async function asMember(member, device) {
  const { page } = member;
  await startAnew(member);
  await page.goto(command("login-link", MEMBER));
  const noted = page.waitForResponse("/me/passkeys/offered");
  await member.presses("Authorize");
  await page.getByRole("button", { name: ADD }).scrollIntoViewIfNeeded();
  assert.equal((await noted).status(), 204);
  await member.sees("Next time, sign in with your fingerprint");
  await member.inspects("passkey-offer");
  await member.presses(ADD);
  await member.sees("Added the passkey Linux");
  await member.uses(page.getByRole("button", { name: ADD }));
  await member.sees("has one of your passkeys already");
  await member.inspects("passkeys");
  const [passkey] = await device.passkeys();
  assert(passkey.isResidentCredential);
  await member.presses(/^Remove/, member.row("This network"));
  await member.presses("Remove");
  await expectPort("V4", "dropped");

  await startAnew(member);
  await member.inspects("front-with-passkey");
  const sent = page.waitForRequest(`${BASE_URL}/passkey`);
  await member.presses(SIGN_IN);
  await member.sees("Let this network in?");
  await member.inspects("passkey-confirm");
  await expectPort("V4", "dropped");
  await member.presses("Authorize");
  await member.seesPortOpen();
  await expectPort("V4", "answered");

  await startAnew(member);
  const postData = (await sent).postData() ?? "";
  await page.route("/passkey", (route) => route.continue({ postData }), { times: 1 });
  await isTurnedAway(member, "This try is over");

  member.origins.push(SUBDOMAIN);
  await page.goto(SUBDOMAIN);
  assert.equal(await page.getByRole("button", { name: SIGN_IN }).count(), 0);
  // As a page of someone else's on that host would.
  await page.locator("form[data-passkey]").evaluate((form) => {
    form.dataset.origin = location.origin;
    document.body.append(Object.assign(document.createElement("script"), { src: "/assets/passkeys.js" }));
  });
  await isTurnedAway(member);

  await startAnew(member);
  await member.presses(SIGN_IN);
  await member.presses("Only sign in");
  await member.presses("Remove Linux");
  await member.inspects("passkey-remove");
  await member.presses("Remove");
  await member.sees("Removed the passkey");
  await startAnew(member);
  await isTurnedAway(member);
  await member.inspects("passkey-refused");

  await page.goto(command("login-link", MEMBER));
  await member.presses("Only sign in");
  await member.presses(ADD);
  command("member", "remove", MEMBER);
  await expectPort("V4", "dropped");
  await startAnew(member);
  await isTurnedAway(member);
}

/** @param {Visitor} admin @param {Awaited<ReturnType<typeof plugIn>>} device */
async function asAdmin(admin, device) {
  const { page } = admin;
  await page.goto("/");
  assert.equal(await page.getByText("passkey").count(), 0);
  await page.goto(command("login-link", ADMIN));
  await admin.refused(403, () => admin.presses("Only sign in"));
  await admin.inspects("passkey-needed-add");
  await admin.types("Name of the passkey", "Laptop");
  await admin.presses(ADD);
  await admin.sees("Added the passkey Laptop");

  await startAnew(admin);
  await admin.types("Email address", ADMIN);
  await admin.presses("Email me a link");
  await page.goto(await mailedLink());
  await admin.presses("Authorize");
  await expectPort("V4", "answered");
  await admin.follows("My networks");
  assert.equal(await page.locator("#passkeys").getByRole("button", { name: /Add|Remove/ }).count(), 0);
  await admin.inspects("passkeys-by-mail");
  await admin.refused(403, () => page.goto(`/admin/members/show?email=${ADMIN}`));
  await admin.inspects("passkey-needed");
  await admin.presses(SIGN_IN);
  await admin.sees("by the passkey Laptop");
  await admin.inspects("admin-member-passkeys");
  command("grant", "revoke", setting("VISITOR_V4"));

  await startAnew(admin);
  await device.knowsUser(false);
  await admin.uses(page.getByRole("button", { name: SIGN_IN }));
  await admin.sees("No passkey was used");
  await device.knowsUser(true);
}

/** A backup holds the admin's passkey, which `check` misses under another name. */
function checkRestoredCopy() {
  const [backup, DATA_DIR] = ["backup", "restored"].map((name) => join(setting("TMPDIR"), name));
  /** @param {string} BASE_URL @param {string[]} words */
  const warnings = (BASE_URL, ...words) => {
    const env = { DATA_DIR, BASE_URL, EMAIL_DRIVER: "none", ADMIN_EMAILS: ADMIN, ADMIN_PASSKEY: "required" };
    const { status, stderr } = spawnSync(setting("TYLER_SERVER"), words, { env, encoding: "utf8" });
    assert.equal(status, 0, stderr);
    return stderr;
  };
  command("backup", backup);
  warnings(BASE_URL, "restore", backup);
  assert.doesNotMatch(warnings(BASE_URL, "check"), /passkey/i);
  const moved = warnings("https://gate.example.com", "check");
  assert.match(moved, /1 passkey made for door.example.com cannot be used at gate.example.com/);
  assert.match(moved, /no passkey that counts for admin@example.com/);
}

/** @param {Visitor} visitor */
async function withoutScript(visitor) {
  await visitor.page.goto(command("login-link", MEMBER));
  await visitor.presses("Authorize");
  await expectPort("V4", "answered");
  await visitor.follows("My networks");
  assert.equal(await visitor.page.getByText(/passkey/i).filter({ visible: true }).count(), 0);
  await visitor.page.goto(command("login-link", ADMIN));
  await visitor.refused(403, () => visitor.presses("Only sign in"));
  await visitor.sees("It needs JavaScript");
}

// Chromium makes no passkey behind a certificate warning.
await journey(
  async (visitor) => {
    if (!hasScript) return withoutScript(visitor);
    const device = await plugIn(visitor);
    await asAdmin(visitor, device);
    checkRestoredCopy();
    await device.clear();
    await asMember(visitor, device);
  },
  { flags: ["--ignore-certificate-errors"] },
);
