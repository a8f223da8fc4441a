// Joining, leaving and coming back, and which part of the page hears what.

/** @import {Figures, News, Request} from "./link.js" */
import { Chat } from "./chat.js";
import { find, sentence } from "./dom.js";
import { Link, ROOM, isServerUp } from "./link.js";
import { People } from "./people.js";
import { Picture } from "./picture.js";
import { Pointers } from "./pointers.js";
import { Meter, showChannels } from "./status.js";
import { prepareTcpAudio, whyNoTcpAudio } from "./tcp-audio.js";
import { Voice } from "./voice.js";

const STATES = { outside: "", connecting: "Connecting…", connected: "Connected", disconnected: "Disconnected. Trying again…" };
const RETRY_MS = 1500;
/** What sound takes longer than a pointer, besides the buffers: recording, two packets, and playing. */
const SOUND_PATH_MS = 50;

const name = find("name", HTMLInputElement);
const refusal = find("refusal", HTMLElement);

/** @type {Link | undefined} */
let link;
/** @type {keyof typeof STATES} */
let state = "outside";
let retry = 0;
let failures = 0;
let meters = newMeters();
/**
 * How our voice arrives at the server.
 * @type {Figures}
 */
let spoken = {};

const send = (/** @type {Request | Uint8Array<ArrayBuffer>} */ request) => link?.send(request);
const chat = new Chat(send);
const people = new People();
const picture = new Picture(send);
const pointers = new Pointers(send);
const voice = new Voice(send);

function newMeters() {
  return { chat: new Meter(), pointer: new Meter(), piece: new Meter(), sound: new Meter() };
}

/** @param {keyof typeof STATES} next */
function enter(next) {
  document.body.dataset.state = state = next;
  find("state", HTMLElement).textContent = STATES[state];
  find("join", HTMLButtonElement).textContent = state === "connecting" ? STATES.connecting : "Join";
  for (const id of ["send", "choose"]) find(id, HTMLElement).ariaDisabled = String(state !== "connected");
}

function connect() {
  [meters, spoken] = [newMeters(), {}];
  link = new Link(name.value.toWellFormed().trim(), hear);
}

function disconnect() {
  clearTimeout(retry);
  link?.close();
  link = undefined;
  [voice, chat, picture].forEach((part) => part.disconnect());
  pointers.keep([]);
  people.showTalking([]);
  find("recording", HTMLElement).hidden = true;
}

/** @param {string} why Empty if it was the visitor's own wish. */
function leave(why) {
  disconnect();
  voice.closeMicrophone();
  refusal.textContent = why;
  enter("outside");
  name.focus();
}

async function explainFailure() {
  disconnect();
  const blocked = "The server answers, but this page cannot connect to it. A proxy may be blocking WebSockets, or this is not the address that the server prints.";
  leave((await isServerUp()) ? blocked : "The server does not answer. If it has been restarted, reload this page.");
}

/** @param {string} room */
function showRoom(room) {
  find("room", HTMLElement).textContent = room;
  document.title = room ? `${room} – conf` : "conf";
}

function lose() {
  if (state === "connecting") return void explainFailure();
  if (state === "connected") chat.note("The connection was lost.");
  disconnect();
  enter("disconnected");
  // A new self-signed certificate can be accepted only by loading the page again.
  if (++failures > 3) find("state", HTMLElement).append(" If the server is back with a new certificate, reload this page.");
  retry = setTimeout(connect, RETRY_MS);
}

/** @param {Extract<News, {type: "welcome"}>} welcome */
function settleIn({ ssrc, room, limits }) {
  const isNew = state === "connecting";
  [chat.longest, picture.limits, pointers.own] = [limits.text, limits, { ssrc, name: name.value.trim() }];
  picture.clear();
  showRoom(room ?? "");
  if (state === "disconnected") chat.note("The connection is back.");
  failures = 0;
  enter("connected");
  voice.connect();
  if (isNew) {
    voice.openMicrophone();
    find("mute", HTMLElement).focus();
  }
}

/**
 * @param {News} news
 * @param {number} size
 */
function hear(news, size) {
  if ("stamp" in news) meters[news.type].note(news.stamp, size);
  switch (news.type) {
    case "welcome":
      return settleIn(news);
    case "refused":
      return leave(`Refused: ${news.text}.`);
    case "lost":
      return lose();
    case "answer":
      return voice.takeAnswer(news.sdp);
    case "notice":
      return chat.note(sentence(news.text));
    case "recording":
      find("recording", HTMLElement).hidden = !news.on;
      return news.on ? undefined : chat.note("The recording has stopped.");
    case "people":
      people.show(news.people, pointers.own.ssrc);
      return pointers.keep(news.people);
    case "status":
      spoken = news.voice ?? {};
      voice.tcp?.exchangeReceipts(news.received);
      return people.showTalking(news.talking);
    case "chat":
      return "refused" in news.body && !news.body.text ? picture.refuse(news.body.refused) : chat.show(news.body, pointers.own.ssrc);
    case "pointer":
      return pointers.take(news.body);
    case "piece":
      return picture.takePiece(news);
    case "sound":
      return voice.tcp?.play(news.stamp[0], news.opus);
    case "more":
      return picture.sendPiece(news.size);
  }
}

async function measure() {
  const { heard, sentRate } = await voice.measure(meters.sound.read());
  pointers.delay = heard.buffer ? heard.buffer + SOUND_PATH_MS : 0;
  showChannels({
    "Sound in": heard,
    "Sound out": { ...spoken, rate: sentRate },
    Chat: { ...meters.chat.read(), buffer: 0 },
    Pointers: { ...meters.pointer.read(), buffer: pointers.delay },
    Picture: { ...meters.piece.read(), buffer: picture.pending / 1000, bufferUnit: "kB" },
  });
}

find("door", HTMLFormElement).onsubmit = (event) => {
  event.preventDefault();
  if (state !== "outside") return;
  refusal.textContent = "";
  enter("connecting");
  connect();
  if (!whyNoTcpAudio()) prepareTcpAudio();
};
find("leave", HTMLButtonElement).onclick = () => leave("");
document.onkeydown = ({ key, target, ctrlKey, metaKey, altKey }) => {
  const isTyping = target instanceof HTMLInputElement || target instanceof HTMLSelectElement;
  if (key.toLowerCase() === "m" && state === "connected" && !(isTyping || ctrlKey || metaKey || altKey)) voice.toggle();
};
showRoom(ROOM);
setInterval(measure, 1000);
measure();
// This comes last, so the notice stays if any script fails to load or to start.
find("unloaded", HTMLElement).remove();
