// Text on its way to and from the room, and what a guest is told when they cannot get in.

/** @import {Refused} from "./link.js" */
import { address } from "./address.js";

const ASK = "Ask the person who invited you";
const CUT = `The invitation in this link is cut short. Copy the whole link from your message, or ${ASK.toLowerCase()} to send it again.`;
const REVOKED = `This invitation has been withdrawn. ${ASK} for a new link.`;

/** @type {Record<string, string | undefined>} */
const REFUSALS = {
  missing: `This room is private, and this address holds no invitation. Open the link that you were sent, or ask the meeting's host for one.`,
  revoked: REVOKED,
  expired: `This invitation has expired. ${ASK} for a new link.`,
  other_room: `This invitation is for another room. Open the link just as it was sent, or ask the meeting's host for a new one.`,
  room: `There is no room at this address. It may not be open yet, or the link may be wrong. ${ASK}.`,
  closed: "The room has been closed, and the meeting is over.",
  banned: "You have been banned from this room. If that is a mistake, tell the meeting's host.",
  removed: "A moderator has removed you from the room. You can join again.",
  other_tab: "You have joined from another tab. Join again to take part here instead.",
  taken: "Somebody in the room has that name. Add your surname or an initial, for example.",
  name: "That name cannot be used. Please try another.",
  full: "The room is full. You can wait here for a place.",
  locked: "The room is locked. You can wait here until a moderator unlocks it.",
  busy: "The server is too busy to let you in. You can wait here until it has room.",
};

/** @param {Refused} refusal */
export function explainRefusal({ cause, text }) {
  if (cause === "missing" && address.isInvitationCut) return CUT;
  // It is whole, but not from the server's present key.
  if (cause === "missing" && address.invitation) return REVOKED;
  return REFUSALS[cause] ?? sentence(text);
}

/** @param {boolean} isServerUp */
export function explainFailure(isServerUp) {
  if (isServerUp) return "The server answers, but this page cannot connect to it. Try another network, or tell the person who invited you.";
  return `The server does not answer. Check your network, and try again.${certificateHint()}`;
}

/** A new self-signed certificate can be accepted only by loading the page again. */
export function certificateHint() {
  return location.protocol === "https:" ? " If the server is back with a new certificate, reload this page." : "";
}

/**
 * The server's reasons are clauses.
 * @param {string} clause
 */
export function sentence(clause) {
  return `${clause.charAt(0).toUpperCase()}${clause.slice(1)}.`;
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/**
 * The room takes no control character, and no half of a surrogate pair.
 * @param {string} text
 */
export function oneLine(text) {
  return text.replace(/\p{Cc}/gu, " ").replace(/\p{Cs}/gu, "\ufffd").trim();
}

/**
 * How many characters must go from the end for the text to fit.
 * @param {string} text
 * @param {number} maxBytes
 * @param {number} [maxCharacters]
 */
export function excess(text, maxBytes, maxCharacters = Infinity) {
  const { read } = new TextEncoder().encodeInto(text, new Uint8Array(maxBytes));
  return Math.max([...text.slice(read)].length, [...text].length - maxCharacters);
}
