// The page's jitter buffer for sound over TCP, in virtual time. `tests/e2e/web.rs` runs this.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import test from "node:test";

// Node would take a .js file outside this package for a script, and not a module.
const source = readFileSync(new URL("../../src/app/web/page/playout.js", import.meta.url));
const { Playout } = await import(`data:text/javascript;base64,${source.toString("base64")}`);

const MS = 48;
const QUANTUM = 128;
const AMPLITUDE = 0.5;
const RADIANS_PER_SAMPLE = (2 * Math.PI * 170) / 48000;

/**
 * Plays a minute of a tone, and returns what happened from `from` on. All times are in milliseconds.
 * @param {{arrival: (sent: number) => number, from: number, packet?: number}} path
 */
function play({ arrival, from, packet = 20 }) {
  const playout = new Playout();
  const output = new Float32Array(QUANTUM);
  const seen = { gaps: 0, maxBuffer: 0, maxStep: 0 };
  let sent = 0;
  let previous = 0;
  for (let now = 0; now < 60000; now += QUANTUM / MS) {
    for (; arrival(sent) <= now; sent += packet) {
      playout.insert(Float32Array.from({ length: packet * MS }, (_, n) => AMPLITUDE * Math.sin(RADIANS_PER_SAMPLE * (sent * MS + n))));
    }
    playout.pull(output);
    for (const sample of output) {
      seen.maxStep = Math.max(seen.maxStep, Math.abs(sample - previous));
      previous = sample;
    }
    if (now < from) continue;
    if (output.every((sample) => sample === 0)) seen.gaps += QUANTUM / MS;
    seen.maxBuffer = Math.max(seen.maxBuffer, playout.length / MS);
  }
  return seen;
}

const jitter = (/** @type {number} */ sent) => Math.abs(Math.sin(sent)) * 50;
const stalled = (/** @type {number} */ sent) => (sent > 10000 && sent < 11200 ? 11200 : sent);

for (const [name, path, maxBuffer] of [
  ["an even path", { arrival: (sent) => sent, from: 100 }, 60],
  ["long packets", { arrival: (sent) => sent, from: 1000, packet: 120 }, 160],
  ["jitter of 50 ms", { arrival: (sent) => sent + jitter(sent), from: 2000 }, 110],
  ["a sender whose clock is fast", { arrival: (sent) => sent * 0.998, from: 100 }, 75],
  ["a stall that has passed", { arrival: stalled, from: 22000 }, 60],
  ["a loss that TCP repairs every second", { arrival: (sent) => sent + Math.max(0, 150 - (sent % 1000)), from: 3000 }, 210],
]) {
  test(`${name}: no gap, no click, and at most ${maxBuffer} ms of delay`, () => {
    const seen = play(path);
    assert.ok(seen.gaps === 0 && seen.maxBuffer <= maxBuffer && seen.maxStep < 0.05, JSON.stringify(seen));
  });
}
