// The switch for music: stereo at a high bitrate, and a microphone with no processing.

import { find } from "./dom.js";
import { recall, remember } from "./storage.js";

const BITRATE = 160000;
const RAW_STEREO = { echoCancellation: false, noiseSuppression: false, autoGainControl: false, channelCount: 2 };

const box = find("music", HTMLInputElement);
// Only this tab remembers it, since a later meeting without headphones would echo.
box.checked = recall("music", false, "sessionStorage");

export const music = {
  get isOn() {
    return box.checked;
  },

  /** @returns {MediaTrackConstraints} */
  get constraints() {
    return box.checked ? RAW_STEREO : {};
  },

  /** @param {() => void} change */
  listen(change) {
    box.onchange = () => {
      remember("music", box.checked, "sessionStorage");
      change();
    };
  },

  /**
   * A browser sends what the answer asks for (RFC 7587 §6.1).
   * @param {string} sdp
   */
  amendAnswer(sdp) {
    return box.checked ? withOpusParameters(sdp, { stereo: 1, maxaveragebitrate: BITRATE, useinbandfec: 0 }) : sdp;
  },
};

/**
 * @param {string} sdp
 * @param {Record<string, number>} parameters They replace those of the same name.
 */
export function withOpusParameters(sdp, parameters) {
  const type = /^a=rtpmap:(\d+) opus\//im.exec(sdp)?.[1];
  return sdp.replace(new RegExp(`^(a=fmtp:${type} )(.*)`, "m"), (_, start, /** @type {string} */ list) => {
    const kept = list.split(";").filter((pair) => !(pair.split("=")[0].trim() in parameters));
    return start + [...kept, ...Object.entries(parameters).map((pair) => pair.join("="))].join(";");
  });
}
