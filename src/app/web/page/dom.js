// Other people's text enters the page through `make` and `textContent` alone, and so never as markup.

/**
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} kind
 * @returns {T}
 */
export function find(id, kind) {
  const element = document.getElementById(id);
  if (!(element instanceof kind)) throw new Error(`the page has no ${id}`);
  return element;
}

/**
 * @param {string} tag
 * @param {string} className
 * @param {...(Node | string)} children
 */
export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

/**
 * Leaves an unchanged text alone, so that a screen reader does not repeat it.
 * @param {HTMLElement} element
 * @param {string} text
 */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/**
 * Gives an element the colour that goes with a name, on every page alike.
 * @param {HTMLElement} element
 * @param {string} name
 */
export function tint(element, name) {
  const hue = [...name].reduce((sum, letter) => (sum * 31 + (letter.codePointAt(0) ?? 0) * 137) % 359, 0);
  element.style.setProperty("--hue", String(hue));
  element.classList.add("tinted");
  return element;
}

/**
 * Unlike `disabled`, this leaves a control where the keyboard and a screen reader find it.
 * @param {HTMLElement} control
 * @param {boolean} isUsable
 */
export function setUsable(control, isUsable) {
  control.setAttribute("aria-disabled", String(!isUsable));
}

/**
 * Returns the dialog, which its buttons of the class `close` and a click beside it then close.
 * @param {string} id
 */
export function findDialog(id) {
  const dialog = find(id, HTMLDialogElement);
  dialog.onclick = ({ target, clientX: x, clientY: y }) => {
    const { left, right, top, bottom } = dialog.getBoundingClientRect();
    const isBeside = target === dialog && (x < left || x > right || y < top || y > bottom);
    if (isBeside || (target instanceof Element && target.matches(".close"))) dialog.close();
  };
  return dialog;
}

/**
 * Asks before something that cannot be undone, and resolves to whether the visitor agrees.
 * @param {(Node | string)[]} question
 * @param {Node | string} detail
 * @param {string} yes
 * @returns {Promise<boolean>}
 */
export function ask(question, detail, yes) {
  const dialog = findDialog("question");
  if (dialog.open) return Promise.resolve(false);
  find("question-text", HTMLElement).replaceChildren(...question);
  find("question-detail", HTMLElement).replaceChildren(detail);
  find("yes", HTMLElement).textContent = yes;
  find("yes", HTMLElement).onclick = () => dialog.close("yes");
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}
