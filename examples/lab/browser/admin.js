// An admin signs in without mail and works through each page of the panel.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { command, expectPort, setting } from "./lab.js";
import { hasScript, journey } from "./visitor.js";

/** @import { Visitor } from "./visitor.js" */

const LONG_EMAIL = "a.member.with.an.unusually.long.address@family.example.com";

await journey(async (admin) => {
  await admin.page.goto(command("login-link", setting("ADMIN_EMAILS")));
  await admin.presses("Authorize");
  await expectPort("V4", "answered");
  await admin.page.goto("/admin");
  await admin.sees("1 of 1");
  await admin.inspects("admin-overview");
  for (const subject of [members, grants, names, agents, troubleshooting, audit]) await subject(admin);
});

/** @param {Visitor} admin @param {string} name */
function opens(admin, name) {
  return admin.follows(name, admin.page.getByRole("navigation", { name: "Main" }));
}

/** @param {Visitor} admin */
async function members(admin) {
  await opens(admin, "People");
  await admin.types("Email addresses", "first@example.com\nsecond@@example.com");
  await admin.refused(422, () => admin.presses("Add"));
  await admin.sees(/line 2/i, admin.page.getByRole("alert"));
  assert.doesNotMatch(command("member", "list"), /first@/);

  await admin.types("Email addresses", `First <First@Example.com>\n\n${LONG_EMAIL}`);
  await admin.presses("Add");
  await admin.sees("Add 2 members?");
  await admin.inspects("admin-paste");
  await admin.presses("Add");
  await admin.sees("0 grants", admin.row("first@example.com"));
  await admin.inspects("admin-members");

  await admin.follows(LONG_EMAIL);
  await admin.presses("Remove");
  await admin.inspects("admin-question");
  await admin.follows("Cancel");
  await admin.sees("Recent activity");
  await admin.inspects("admin-member");
  await opens(admin, "People");
  await admin.presses("Remove first@example.com");
  await admin.presses("Remove");
  await admin.sees("Removed first@example.com");
  const remaining = command("member", "list");
  assert(remaining.includes(LONG_EMAIL) && !remaining.includes("first@"), remaining);
}

/** @param {Visitor} admin */
async function grants(admin) {
  await opens(admin, "Access");
  await admin.types("Address or range", `${setting("VISITOR_V6")}/128`);
  await admin.types("Label", "Holiday flat");
  await admin.types("For how long", "30d");
  await admin.presses("Add");
  await expectPort("V6", "answered");
  await admin.inspects("admin-grants");

  await admin.presses("Revoke", admin.row("Holiday flat"));
  await admin.presses("Revoke");
  await expectPort("V6", "dropped");
  await admin.page.getByLabel("Show").selectOption("History");
  await admin.presses("Search");
  await admin.sees("revoked", admin.row("Holiday flat"));
  await admin.inspects("admin-history");
}

/** @param {Visitor} admin */
async function names(admin) {
  const name = "a-rather-long-name.home.example.net";
  await opens(admin, "Access");
  await admin.types("Address or range", name);
  await admin.presses("Add");
  await admin.sees(`${name} admits 198.51.100.7`);
  await admin.inspects("admin-names");
  await admin.presses(`Revoke ${name}`);
  await admin.presses("Revoke");
  await admin.sees(`Revoked the name ${name}`);
}

/** @param {Visitor} admin */
async function agents(admin) {
  await opens(admin, "Servers");
  await admin.types("Name", "pi");
  await admin.presses("Create");
  await admin.sees("sudo tyler-agent join tyler1_");
  await admin.inspects("admin-join-agent");
  await admin.follows("Done");
  await admin.sees("not joined");
  await admin.types("Name", "media-server");
  await admin.presses("Create with an env file");
  const key = await admin.page.locator("#api-key").innerText();
  await admin.sees(`API_KEY=${key}`);
  await admin.inspects("admin-new-agent");
  await admin.follows("Done");
  assert(!(await admin.page.content()).includes(key), "the key is shown twice");
  await admin.sees("up to date", admin.row("door"));
  await admin.sees(`${setting("GUARDED_PORT")}@default`, admin.row("door"));
  await admin.sees("offline", admin.row("media-server"));
  await admin.inspects("admin-agents");

  command("agent", "add", "game-server");
  if (!hasScript) await admin.page.reload();
  await admin.sees("game-server");
  await admin.presses("Revoke media-server");
  await admin.presses("Revoke");
  await admin.sees("Revoked the key of media-server");
}

/** @param {Visitor} admin */
async function troubleshooting(admin) {
  await opens(admin, "Activity");
  await admin.follows("Troubleshoot");
  await admin.types("Email, address, or both", "stranger@example.com");
  await admin.presses("Find out");
  await admin.sees("Not a member");
  await admin.types("Email, address, or both", setting("VISITOR_V4"));
  await admin.presses("Find out");
  await admin.sees("Granted.");
  await admin.inspects("admin-why");
}

/** @param {Visitor} admin */
async function audit(admin) {
  await opens(admin, "Activity");
  await admin.inspects("admin-audit");
  await admin.types("Contains", "first@example.com");
  await admin.presses("Filter");
  await admin.sees(setting("VISITOR_V4"), admin.row("first@example.com"));
  const link = admin.page.getByRole("link", { name: "Export CSV" });
  const [download] = await Promise.all([admin.page.waitForEvent("download"), admin.uses(link)]);
  const exported = readFileSync(await download.path(), "utf8");
  assert(exported.includes("first@example.com") && !exported.includes("media-server"), exported);
}
