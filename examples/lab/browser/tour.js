// The states that the other journeys do not reach, in the longest language. The browser's host is a trusted proxy, so
// its headers say where it is and who is signed on.

import assert from "node:assert/strict";
import { command, setting } from "./lab.js";
import { journey } from "./visitor.js";

/** @import { Visitor } from "./visitor.js" */

const [MEMBER, ADMIN] = [setting("MEMBER"), setting("ADMIN_EMAILS")];
const [BLOCKED, SHARED] = ["192.0.2.66", "203.0.113.203"];

await journey(async (visitor) => {
  command("list", "add", "default", "--title", "Filme", "--url", "https://films.example.com");
  command("block", "add", BLOCKED, "--label", "Scanner");
  await beforeALink(visitor);
  await warnings(visitor);
  await ownPages(visitor);
  await panel(visitor);
});

/** @param {Visitor} visitor @param {string} address @param {Record<string, string>} more */
function moves(visitor, address, more = {}) {
  return visitor.page.setExtraHTTPHeaders({ "accept-language": "de", "x-forwarded-for": address, ...more });
}

/** @param {Visitor} visitor @param {string} name @param {string} url @param {number} status */
async function opens(visitor, name, url, status = 200) {
  const open = () => visitor.page.goto(url);
  await (status === 200 ? open() : visitor.refused(status, open));
  await shows(visitor, name);
}

/** @param {Visitor} visitor @param {string} name */
async function shows(visitor, name) {
  const language = visitor.page.url().includes("/admin") ? "en" : "de";
  assert.equal(await visitor.page.locator("html").getAttribute("lang"), language);
  await visitor.inspects(`tour-${name}`);
}

/** @param {Visitor} visitor */
async function beforeALink(visitor) {
  command("recovery-codes", ADMIN);
  await moves(visitor, "198.51.100.1");
  await opens(visitor, "front", "/");
  await visitor.types("E-Mail-Adresse", MEMBER);
  await visitor.presses(/Link/);
  await shows(visitor, "sent");
  await opens(visitor, "bad-link", "/verify?token=short", 400);
  await moves(visitor, "198.51.100.1", { "x-email": "stranger@example.net" });
  await opens(visitor, "sign-on-stranger", "/", 403);
  await moves(visitor, "198.51.100.1", { "x-email": MEMBER });
  await opens(visitor, "sign-on", "/");
  await visitor.presses("Freischalten");
  await visitor.sees("Du bist drin.");
  await shows(visitor, "result");
  await moves(visitor, "198.51.100.2");
  await visitor.page.reload();
  await visitor.sees("in einem anderen Netzwerk");
  await shows(visitor, "result-elsewhere");
}

/** @param {Visitor} visitor */
async function warnings(visitor) {
  await moves(visitor, BLOCKED);
  await opens(visitor, "blocked", command("login-link", MEMBER), 403);
  await moves(visitor, "10.0.0.7");
  await opens(visitor, "unusable-address", command("login-link", MEMBER), 403);

  const title = "Familienfotos und Urlaubsvideos";
  command("list", "add", "photos", "--standing", "--member", MEMBER, "--title", title, "--url", "https://photos.example.com");
  command("list", "add", "games", "--standing", "--member", MEMBER, "--title", "Minecraft", "--description", "mc.example.com");
  command("agent", "add", "attic", "--list", "photos");
  await moves(visitor, "2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff");
  await opens(visitor, "invitation", command("member", "invite", MEMBER).match(/https:\S+/)?.[0] ?? "");
  await visitor.presses("Freischalten");
  await visitor.page.getByText("Details").click();
  await shows(visitor, "result-partly-open");

  await moves(visitor, SHARED);
  await opens(visitor, "shared-at-the-limit", command("login-link", MEMBER));
  await visitor.presses("Freischalten");
  await shows(visitor, "result-replaced");
}

/** @param {Visitor} visitor */
async function ownPages(visitor) {
  const { page } = visitor;
  command("list", "add", "ssh", "--title", "Fernwartung", "--approver", ADMIN, "--needs-reason");
  await page.goto("/me");
  await page.locator("#devices > summary").click();
  await visitor.presses(/Token/);
  await shows(visitor, "device");
  await opens(visitor, "home", "/me");
  await visitor.presses(/^Entfernen/);
  await shows(visitor, "question");
  await page.goto("/me");
  await visitor.presses("Diesem Handy folgen");
  await shows(visitor, "phone-shared");
  await moves(visitor, "198.51.100.9");
  await page.goto("/me");
  await visitor.sees("Öffne diese Seite wieder");
  await shows(visitor, "phone");

  await opens(visitor, "requests", "/me/requests");
  await visitor.types("Grund", "Der Drucker geht nicht");
  await visitor.presses(/Fernwartung/);
  await shows(visitor, "request");
  await page.context().clearCookies();

  command("member", "add", "cousin@example.com");
  command("list", "add", "default", "--remove-member", "cousin@example.com");
  command("list", "add", "ssh", "--remove-member", "cousin@example.com");
  await opens(visitor, "no-list", command("login-link", "cousin@example.com"));
  await visitor.presses("Anmelden");
  await shows(visitor, "home-no-list");
}

/** @param {Visitor} visitor */
async function panel(visitor) {
  const { page } = visitor;
  await page.goto(command("login-link", ADMIN));
  await visitor.presses("Nur anmelden");
  await opens(visitor, "approvals", "/me/approvals");
  await opens(visitor, "admin-member", `/admin/members/show?email=${MEMBER}`);
  await opens(visitor, "admin-agents", "/admin/agents");

  // Back must not refill the boxes by their position.
  await page.goto("/admin/lists");
  await page.goto("/admin/members");
  command("member", "add", "aunt@example.com");
  await page.goBack();
  assert.equal(await page.locator("input:checked:not([checked]), [checked]:not(:checked)").count(), 0);
  await page.getByLabel("cousin@example.com: games").check();
  await page.getByLabel(`${MEMBER}: photos`).uncheck();
  await shows(visitor, "admin-grid");
  await visitor.presses("Save ticks");
  await shows(visitor, "admin-grid-question");
  await visitor.presses("Save");
  assert.match(command("list", "list"), /games +for cousin@example.com, .*\nphotos +for nobody/);

  command("member", "add", ...Array.from({ length: 50 }, (_, index) => `member-${index}@example.com`));
  await opens(visitor, "admin-pager", "/admin/members?page=2");
  await opens(visitor, "admin-grid-pager", "/admin/lists?page=2");
  await opens(visitor, "admin-why", `/admin/why?q=cousin@example.com`);
  await opens(visitor, "admin-overview", "/admin");
}
