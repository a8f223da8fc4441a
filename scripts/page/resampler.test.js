// The page's resampler for sound over TCP. `tests/e2e/web/mod.rs` runs this.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import test from "node:test";

// Node would take a .js file outside this package for a script, and not a module.
const source = readFileSync(new URL("../../src/app/web/page/resampler.js", import.meta.url));
const { Resampler } = await import(`data:text/javascript;base64,${source.toString("base64")}`);

const QUANTUM = 128;

/** Converts two seconds of a tone, a quantum at a time. */
function convert(from, to, hertz) {
  const resampler = new Resampler(from, to);
  const output = [];
  for (let start = 0; start < 2 * from; start += QUANTUM) {
    output.push(...resampler.convert(Float32Array.from({ length: QUANTUM }, (_, n) => Math.sin((2 * Math.PI * hertz * (start + n)) / from))));
  }
  return output;
}

const decibels = (samples) => 10 * Math.log10((2 * samples.reduce((sum, sample) => sum + sample * sample, 0)) / samples.length);

test("a tone keeps its pitch and its level, with no seam between quanta", () => {
  for (const [from, to] of [[44100, 48000], [48000, 44100], [16000, 48000], [48000, 16000], [96000, 48000]]) {
    const output = convert(from, to, 1000);
    assert.ok(Math.abs(output.length - 2 * to) < 3 * QUANTUM, `${from} to ${to} gives ${output.length} samples`);
    const second = output.slice(to / 2, to / 2 + to);
    const phase = (n) => (2 * Math.PI * 1000 * n) / to;
    const [sine, cosine] = [Math.sin, Math.cos].map((wave) => (2 / to) * second.reduce((sum, sample, n) => sum + sample * wave(phase(n)), 0));
    const rest = decibels(second.map((sample, n) => sample - sine * Math.sin(phase(n)) - cosine * Math.cos(phase(n))));
    assert.ok(Math.abs(decibels(second)) < 0.1 && rest < -60, `${from} to ${to} leaves ${rest} dB`);
  }
});

test("what the lower rate cannot hold is removed", () => {
  assert.ok(decibels(convert(48000, 16000, 10000).slice(1000)) < -50);
});
