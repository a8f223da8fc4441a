// Plays the room through the chosen speaker, and notices when the browser will not.

import { find } from "./dom.js";
import { listDevices } from "./microphone.js";
import { closing, notify } from "./notices.js";
import { recall, remember } from "./storage.js";

const player = find("speaker", HTMLAudioElement);
const choice = find("speakers", HTMLSelectElement);

export class Speaker {
  /** Whether there is sound, and the browser does not play it. */
  isBlocked = false;
  /** Empty for the system's default. */
  #chosen = recall("speaker", "");

  constructor() {
    choice.onchange = () => {
      remember("speaker", (this.#chosen = choice.value));
      this.refresh();
    };
    player.onplaying = () => this.#block(false);
    // A phone call or a headset's button pauses it.
    player.onpause = () => this.#block(player.paused && !!player.srcObject);
    navigator.mediaDevices?.addEventListener("devicechange", () => this.refresh());
    this.refresh();
  }

  /** @param {MediaStreamTrack | undefined} track */
  play(track) {
    if (track && player.srcObject instanceof MediaStream && player.srcObject.getTrackById(track.id)) return;
    player.srcObject = track ? new MediaStream([track]) : null;
    if (track) this.#start();
    else this.#block(false);
  }

  /** The speakers are listed only once the page may use a microphone. */
  async refresh() {
    if (!("setSinkId" in HTMLMediaElement.prototype)) return;
    const isThere = await listDevices(choice, "audiooutput", () => this.#chosen);
    find("playing-devices", HTMLElement).hidden = choice.length < 2;
    const isMissing = !isThere && choice.length > 2;
    const hasFailed = await player.setSinkId(isThere ? this.#chosen : "").then(() => false, () => true);
    const text = "The speaker that you chose is not there, so sound plays on the system's default one.";
    notify("speaker", isMissing || (hasFailed && this.#chosen) ? text : "", { actions: closing("speaker") });
  }

  #start() {
    // A start that a newer one interrupts fails with an AbortError.
    player.play().catch((error) => error.name === "AbortError" || this.#block(true));
  }

  /** @param {boolean} isBlocked */
  #block(isBlocked) {
    this.isBlocked = isBlocked;
    const text = "You hear nothing, because the browser has stopped this page's sound.";
    notify("playback", isBlocked ? text : "", { actions: { "Turn the sound on": () => this.#start() } });
  }
}
