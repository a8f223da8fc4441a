// The microphone. Only the one that the visitor has chosen is opened, and never another in its place.

import { find } from "./dom.js";
import { music } from "./music.js";
import { notify } from "./notices.js";
import { recall, remember } from "./storage.js";

const METER_INTERVAL_MS = 80;
/** The meter shows this many decibels below full scale. */
const METER_RANGE = 60;
const LISTENING = "Until then you can listen, but nobody hears you.";
/** @type {Record<string, string | undefined>} */
const TROUBLES = {
  NotAllowedError: "The browser does not let this page use the microphone. Allow that with the icon beside the page's address, or in your system's privacy settings.",
  NotFoundError: "No microphone was found. Plug one in.",
  NotReadableError: "The microphone is busy. Close other programs that use it, or choose another one.",
};

const choice = find("microphones", HTMLSelectElement);
const meter = find("level", HTMLMeterElement);
const test = find("test", HTMLElement);

export class Microphone {
  /** @type {MediaStreamTrack | undefined} */
  track;
  #listener;
  /** Empty for the system's default. */
  #chosen = recall("microphone", "");
  /** Counts requests, so that one which is answered late can be dropped. */
  #asked = 0;
  #isOpening = false;
  #isEnabled = false;
  #showsLevel = false;
  /** @type {(() => void) | undefined} */
  #stopMeter;

  /** @param {{change: () => void, fail: () => void, listen: () => void}} listener */
  constructor(listener) {
    this.#listener = listener;
    choice.onchange = () => this.#choose(choice.value);
    test.onclick = () => this.open();
    navigator.mediaDevices?.addEventListener("devicechange", () => this.#list());
    this.#list();
  }

  /** Does nothing while it is open, or opening. */
  async open() {
    if (this.track || this.#isOpening) return;
    if (!navigator.mediaDevices) {
      return this.#fail("Browsers give the microphone only to an https:// page, so you can only listen. Ask the person who invited you for such a link.", {});
    }
    const asked = ++this.#asked;
    this.#isOpening = true;
    try {
      const device = this.#chosen ? { deviceId: { exact: this.#chosen } } : {};
      const stream = await navigator.mediaDevices.getUserMedia({ audio: { ...device, ...music.constraints } });
      const [track] = stream.getAudioTracks();
      if (asked !== this.#asked) return track.stop();
      track.onended = () => this.#failForChoice(`The microphone “${track.label}” has stopped, or was unplugged.`);
      this.#take(track);
    } catch (error) {
      if (asked !== this.#asked) return;
      const name = Object(error).name;
      if (this.#chosen && ["OverconstrainedError", "NotFoundError"].includes(name)) this.#failForChoice("The microphone that you chose is not there.");
      else this.#fail(`${TROUBLES[name] ?? "The microphone cannot be opened. Choose another one, or restart the browser."} ${LISTENING}`);
    }
    await this.#list();
  }

  /** Browsers change a microphone's processing only when they open it. */
  reopen() {
    if (!this.track && !this.#isOpening) return;
    this.close();
    this.open();
  }

  close() {
    this.#asked += 1;
    this.track?.stop();
    this.#take(undefined);
  }

  /** @param {boolean} isEnabled Otherwise it gives silence. */
  enable(isEnabled) {
    this.#isEnabled = isEnabled;
    if (this.track) this.track.enabled = isEnabled;
  }

  /** @param {boolean} showsLevel */
  showLevel(showsLevel) {
    this.#showsLevel = showsLevel;
    this.#stopMeter?.();
    this.#stopMeter = showsLevel && this.track ? startMeter(this.track) : undefined;
    meter.hidden = !this.track;
    test.hidden = !!this.track;
  }

  /** @param {MediaStreamTrack | undefined} track */
  #take(track) {
    this.track = track;
    this.#isOpening = false;
    this.enable(this.#isEnabled);
    this.showLevel(this.#showsLevel);
    notify("microphone", "");
    this.#listener.change();
  }

  /** @param {string} deviceId */
  #choose(deviceId) {
    remember("microphone", (this.#chosen = deviceId));
    this.close();
    this.open();
  }

  /** @param {string} what */
  #failForChoice(what) {
    const actions = { "Try again": () => this.open(), "Use the default one": () => this.#choose("") };
    this.#fail(`${what} Plug it in, or choose another. ${LISTENING}`, this.#chosen ? actions : undefined);
  }

  /**
   * @param {string} text
   * @param {Record<string, () => unknown>} actions
   */
  #fail(text, actions = { "Try again": () => this.open() }) {
    this.close();
    const listen = () => {
      notify("microphone", "");
      this.#listener.listen();
    };
    notify("microphone", text, { actions: { ...actions, "Just listen": listen } });
    this.#listener.fail();
  }

  #list() {
    return listDevices(choice, "audioinput", () => this.#chosen);
  }
}

/**
 * Fills a list with the devices of one kind, and returns whether the chosen one is among them.
 * @param {HTMLSelectElement} list
 * @param {MediaDeviceKind} kind
 * @param {() => string} readChoice The choice may change while the browser looks.
 */
export async function listDevices(list, kind, readChoice) {
  const all = (await navigator.mediaDevices?.enumerateDevices()) ?? [];
  // Until the page may use a microphone, browsers hide the devices' names.
  const named = all.filter((device) => device.kind === kind && device.label && device.deviceId !== "default");
  const chosen = readChoice();
  const isThere = !chosen || named.some(({ deviceId }) => deviceId === chosen);
  list.replaceChildren(new Option("The system's default", ""), ...named.map(({ label, deviceId }) => new Option(label, deviceId)));
  if (!isThere) list.add(new Option(named.length > 0 ? "The one you chose (not there)" : "The one you chose", chosen));
  list.value = chosen;
  return isThere;
}

/**
 * Returns a function that stops it.
 * @param {MediaStreamTrack} track
 */
function startMeter(track) {
  const context = new AudioContext();
  const analyser = new AnalyserNode(context, { fftSize: 4096 });
  const samples = new Float32Array(analyser.fftSize);
  const source = context.createMediaStreamSource(new MediaStream([track]));
  source.connect(analyser);
  const timer = setInterval(() => {
    // Some browsers start a context only once the visitor has clicked or typed.
    if (context.state === "suspended") context.resume().catch(() => {});
    analyser.getFloatTimeDomainData(samples);
    const peak = samples.reduce((most, sample) => Math.max(most, Math.abs(sample)), 1e-6);
    meter.value = 1 + (20 * Math.log10(peak)) / METER_RANGE;
  }, METER_INTERVAL_MS);
  return () => {
    clearInterval(timer);
    source.disconnect();
    context.close();
    meter.value = 0;
  };
}
