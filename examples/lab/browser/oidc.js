// People sign in at an identity provider: a member, someone of its group, and an admin who must connect first.

import { command, expectPort, mailedLink, setting } from "./lab.js";
import { journey } from "./visitor.js";

/** @import { Visitor } from "./visitor.js" */

await journey(async (visitor) => {
  visitor.origins.push(setting("OIDC_ISSUER"));
  for (const person of [member, newcomer, admin]) {
    await visitor.page.context().clearCookies();
    await visitor.page.goto("/");
    await person(visitor);
  }
});

/** @param {Visitor} visitor @param {string} account */
async function logsIn(visitor, account) {
  await visitor.follows("Sign in with Family ID");
  await givesAccount(visitor, account);
}

/** At the provider. @param {Visitor} visitor @param {string} account */
async function givesAccount(visitor, account) {
  await visitor.types("Account", account);
  await visitor.presses("Log in");
}

/** @param {Visitor} member */
async function member(member) {
  await member.inspects("oidc-front");
  await logsIn(member, "newcomer");
  await member.sees("signed in as newcomer@example.com");
  await member.follows("Use another account");
  await givesAccount(member, "member");
  await member.sees("signed in as member@example.com");
  await member.sees(setting("VISITOR_V4"));
  await member.inspects("oidc-confirm");
  await expectPort("V4", "dropped");
  await member.presses("Authorize");
  await member.seesPortOpen();
  await expectPort("V4", "answered");
  await member.follows("My networks");
  await member.sees("You can sign in with Family ID.");
  await member.inspects("oidc-connected");
  await member.presses("Disconnect");
  await member.inspects("oidc-disconnect");
  await member.presses("Disconnect");
  await member.page.goto("/me");
  await member.sees("Email me a link");
}

/** @param {Visitor} newcomer */
async function newcomer(newcomer) {
  await logsIn(newcomer, "newcomer");
  await newcomer.presses("Only sign in");
  await newcomer.sees("as long as you are in the group");

  await newcomer.page.goto("/");
  await newcomer.types("Email address", "newcomer@example.com");
  await newcomer.presses("Email me a link");
  await newcomer.refused(403, async () => newcomer.page.goto(await mailedLink()));
  await newcomer.sees("sign in with Family ID first");
  await newcomer.inspects("oidc-mailed-link");
  await newcomer.follows("Sign in with Family ID");
  await newcomer.page.getByRole("button", { name: "Authorize" }).waitFor();
}

/** @param {Visitor} admin */
async function admin(admin) {
  const { page } = admin;
  await admin.refused(403, () => logsIn(admin, "admin"));
  await admin.sees("must connect their account first");
  await admin.inspects("oidc-refused");

  await admin.follows("Use another account");
  await admin.refused(403, () => givesAccount(admin, "mum"));
  await admin.sees("mum@example.com is not verified");

  await page.goto(command("login-link", setting("ADMIN_EMAILS")));
  await admin.presses("Only sign in");
  await page.goto("/me");
  await admin.inspects("oidc-offer");
  // The provider remembers someone else, and must ask all the same. The page's form-action must not stop the way there.
  await admin.uses(page.getByRole("button", { name: "Connect Family ID" }));
  await page.getByRole("button", { name: "Log in" }).waitFor();
  await givesAccount(admin, "mum");
  await admin.sees("Connect mum@example.com at Family ID to admin@example.com?");
  await admin.inspects("oidc-connect");
  await admin.uses(page.getByRole("button", { name: "Use another account" }));
  await page.getByRole("button", { name: "Log in" }).waitFor();
  await givesAccount(admin, "admin");
  await admin.presses("Connect this account");
  await admin.sees("Your account at Family ID is connected.");

  await page.context().clearCookies();
  await page.goto("/");
  await logsIn(admin, "admin");
  await admin.presses("Only sign in");
  await admin.follows("People");
  await admin.follows("newcomer@example.com");
  await admin.sees("a member by the group family");
  await admin.inspects("oidc-admin-member");
}
