// The notices above the stage. Each subject has at most one, which stays for as long as it holds.

import { find, make } from "./dom.js";

/** @typedef {{isCalm?: boolean, beside?: Node, actions?: Record<string, () => unknown>}} Options */

const list = find("notices", HTMLElement);

/**
 * Shows the text in place of the subject's earlier one. An empty text only removes that.
 * @param {string} subject
 * @param {string} text
 * @param {Options} [options] Each action is a button, with its key for a label.
 */
export function notify(subject, text, { isCalm = false, beside, actions = {} } = {}) {
  const earlier = document.getElementById(`${subject}-notice`);
  if (!text) return earlier?.remove();
  if (earlier?.firstChild?.textContent === text) return;
  const buttons = Object.entries(actions).map(([label, onclick]) => Object.assign(make("button", "", label), { onclick }));
  const notice = make("div", isCalm ? "notice calm" : "notice", make("p", "", text), beside ?? "", ...buttons);
  notice.id = `${subject}-notice`;
  if (earlier) earlier.replaceWith(notice);
  else list.prepend(notice);
}

/**
 * The action that closes a subject's notice.
 * @param {string} subject
 */
export function closing(subject) {
  return { OK: () => notify(subject, "") };
}
