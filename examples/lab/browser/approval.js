// An admin makes a list that needs approval, and approves a member whose page follows along.

import assert from "node:assert/strict";
import { command, setting } from "./lab.js";
import { Visitor, hasScript, journey } from "./visitor.js";

await journey(async (admin) => {
  await admin.page.goto(command("login-link", setting("ADMIN_EMAILS")));
  await admin.presses("Only sign in");
  await admin.follows("Setup checklist");
  await admin.inspects("admin-setup");
  await admin.page.goto("/admin/blocks");
  await admin.inspects("admin-blocks");
  await admin.page.goto("/admin/lists");
  const form = admin.page.locator("section", { hasText: "New list on request" });
  await form.locator("summary").click();
  await admin.types("Name", "ssh", form);
  await admin.types("Description", "Production servers", form);
  await admin.types("Approvers", setting("ADMIN_EMAILS"), form);
  await admin.presses("Create list", form);
  await admin.sees("Saved ssh");
  await admin.inspects("admin-lists");

  const browser = admin.page.context().browser();
  assert(browser);
  const options = { baseURL: setting("BASE_URL"), ignoreHTTPSErrors: true, javaScriptEnabled: hasScript };
  const member = new Visitor(await browser.newPage({ ...options, viewport: admin.page.viewportSize(), reducedMotion: "reduce" }));
  await member.page.goto(command("login-link", setting("MEMBER")));
  await member.presses("Only sign in");
  await member.follows("Requests");
  await member.types("Reason", "Deploying the release");
  await member.presses("Ask for ssh");
  await member.sees("Waiting for an approver");
  await member.inspects("request");

  await admin.page.reload();
  await admin.follows("Approvals (1)");
  await admin.sees("Deploying the release");
  await admin.inspects("approvals");
  await admin.presses("Approve");

  if (!hasScript) await member.follows("Check again");
  await member.sees(`Approved by ${setting("ADMIN_EMAILS")}`);
  await member.inspects("request-approved");
  await member.follows("All requests");
  await member.uses(member.page.getByText("More time ssh"));
  await member.inspects("requests");
  await member.presses("Ask to extend");
  await member.sees("Waiting for an approver");
  assert.deepEqual(member.faults, []);
});
