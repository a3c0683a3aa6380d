// The lab as a journey sees it. tests/system/browser.rs sets the variables and delivers the mail.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { connect } from "node:net";
import { setTimeout as pause } from "node:timers/promises";

/** Shorter than the lab's own deadline, so that a failure is reported by the step that met it. */
export const PATIENCE_MS = 35_000;
const SILENCE_MS = 300;

/** @param {string} name */
export function setting(name) {
  const value = process.env[name];
  assert(value, `${name} is not set; run the journeys through the system tests`);
  return value;
}

/**
 * @template T
 * @param {string} what
 * @param {() => T | Promise<T>} look
 */
export async function waitFor(what, look) {
  const deadline = Date.now() + PATIENCE_MS;
  for (;;) {
    const found = await look();
    if (found) return found;
    assert(Date.now() < deadline, `waited in vain for ${what}`);
    await pause(20);
  }
}

/** The output of a tyler-server command. @param {string[]} words */
export function command(...words) {
  const env = { DATA_DIR: setting("DATA_DIR") };
  return execFileSync(setting("TYLER_SERVER"), words, { env, encoding: "utf8" }).trim();
}

/** The first link that the server mailed. */
export function mailedLink() {
  return waitFor("a mailed link", () => readFileSync(setting("MAILBOX"), "utf8").match(/^(.+)\n/)?.[1]);
}

/**
 * Waits until the guarded port treats this host as expected.
 * @param {"V4" | "V6"} family
 * @param {"answered" | "dropped"} expected
 */
export async function expectPort(family, expected) {
  const target = { host: setting(`GUARDED_${family}`), port: Number(setting("GUARDED_PORT")), timeout: SILENCE_MS };
  const knock = () =>
    new Promise((resolve, reject) => {
      const socket = connect(target).on("error", reject).on("close", () => resolve("dropped"));
      socket.on("timeout", () => socket.destroy());
      socket.on("connect", () => {
        resolve("answered");
        socket.destroy();
      });
    });
  await waitFor(`packets to ${target.host} to be ${expected}`, async () => (await knock()) === expected);
}
