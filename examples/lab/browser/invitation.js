// On a server without mail, an admin hands a link to a member's phone, and later uses a recovery code.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { command, expectPort, setting } from "./lab.js";
import { Visitor, hasScript, journey } from "./visitor.js";

const GUEST = "guest@example.com";

await journey(async (admin) => {
  await admin.page.goto(command("login-link", setting("ADMIN_EMAILS")));
  await admin.presses("Only sign in");
  await admin.follows("People");
  await admin.follows("Invitations");
  await admin.types("Email address", GUEST);
  // Chromium on Linux has no share sheet.
  await admin.page.addInitScript("navigator.share = async ({ url }) => { window.shared = url; }");
  await admin.presses("Get a link");
  await admin.inspects("admin-invited");
  const link = await admin.page.locator("#link").innerText();

  const picture = join(setting("TMPDIR"), "qr.png");
  await admin.page.emulateMedia({ colorScheme: "dark" });
  await admin.page.screenshot({ path: picture, fullPage: true, caret: "initial" });
  await admin.page.emulateMedia({ colorScheme: "light" });
  assert.equal(execFileSync("zbarimg", ["--quiet", "--raw", "--nodbus", picture], { encoding: "utf8" }).trim(), link);

  const [copy, share] = ["Copy the link", "Share"].map((name) => admin.page.getByRole("button", { name }));
  if (hasScript) {
    await admin.page.context().grantPermissions(["clipboard-read", "clipboard-write"]);
    await admin.uses(copy);
    await admin.sees("Copied.");
    assert.equal(await admin.page.evaluate(() => navigator.clipboard.readText()), link);
    await admin.uses(share);
    assert.equal(await admin.page.evaluate("window.shared"), link);
  } else {
    assert.equal(await copy.or(share).count(), 0);
  }
  await admin.follows("Done");
  await admin.sees(GUEST);
  await admin.inspects("admin-invitations");

  const browser = admin.page.context().browser();
  assert(browser);
  const options = { baseURL: setting("BASE_URL"), ignoreHTTPSErrors: true, javaScriptEnabled: hasScript };
  const phone = new Visitor(await browser.newPage({ ...options, viewport: admin.page.viewportSize(), reducedMotion: "reduce" }));
  await phone.page.goto("/");
  await phone.sees("Ask the admin for an invitation");
  await expectPort("V4", "dropped");
  await phone.page.goto(link);
  await phone.inspects("invitation");
  await phone.presses("Authorize");
  await phone.seesPortOpen();
  await expectPort("V4", "answered");
  await phone.page.goto("/");
  await phone.follows("Go to my networks");
  await phone.sees(GUEST);
  assert.deepEqual(phone.faults, []);

  command("member", "remove", GUEST);
  await expectPort("V4", "dropped");
  const [code] = command("recovery-codes", setting("ADMIN_EMAILS")).split("\n");
  await admin.presses("Sign out");
  await admin.uses(admin.page.getByText("Use an admin's recovery code"));
  await admin.inspects("front-without-mail");
  await admin.types("Recovery code", code.toLowerCase());
  await admin.presses("Continue");
  await admin.presses("Authorize");
  await admin.sees("you have 4 left");
  await admin.inspects("recovered");
  await expectPort("V4", "answered");
});
