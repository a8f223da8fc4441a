// Joining, leaving and coming back, and which part of the page hears what.

/** @import {Figures, Limits, News, Send, Standing} from "./link.js" */
import { address } from "./address.js";
import { Chat } from "./chat.js";
import { find, findDialog, setText, setUsable } from "./dom.js";
import { Door } from "./door.js";
import { listenToKeys } from "./keys.js";
import { Link } from "./link.js";
import { Microphone } from "./microphone.js";
import { Moderator } from "./moderator.js";
import { music } from "./music.js";
import { Mute } from "./mute.js";
import { closing, notify } from "./notices.js";
import { People } from "./people.js";
import { PersonDialog } from "./person.js";
import { Picture } from "./picture.js";
import { Pointers } from "./pointers.js";
import { Speaker } from "./speaker.js";
import { Meter, showChannels } from "./status.js";
import { prepareTcpAudio, whyNoTcpAudio } from "./tcp-audio.js";
import { Upload } from "./upload.js";
import { Voice } from "./voice.js";
import { MAX_IN_USE, Volumes } from "./volumes.js";
import { keepAwake } from "./wake.js";
import { certificateHint } from "./words.js";

const STATES = { outside: "", connecting: "", connected: "Connected", disconnected: "Disconnected. Trying again…" };
const RETRY_MS = 1500;
/** After a longer outage, the visitor may have forgotten the page. */
const MAX_LIVE_OUTAGE_MS = 30000;
const MEASURE_INTERVAL_MS = 500;
/** The server speaks at least once a second, so after this long something is wrong. */
const MAX_SILENCE_MS = 1900;
/** What sound takes longer than a pointer, besides the buffers: recording, two packets, and playing. */
const SOUND_PATH_MS = 50;

const hand = find("hand", HTMLElement);
const settings = findDialog("settings");

/** @type {Link | undefined} */
let link;
/** @type {keyof typeof STATES} */
let state = "outside";
let retry = 0;
let failures = 0;
/** When the server last told us of the room. This clock also runs while the computer sleeps. */
let heardAt = Date.now();
let meters = newMeters();
/**
 * The room that the chat on screen belongs to.
 * @type {string | null | undefined}
 */
let visited;
/** @type {Limits} */
let limits = { text: 0, file: 0 };
/**
 * It outlasts a lost connection, so that a change meanwhile is noticed.
 * @type {Standing | undefined}
 */
let standing;
/**
 * How our voice arrives at the server.
 * @type {Figures}
 */
let spoken = {};
let isHandRaised = false;
let sentChoices = "";

/** @type {Send} */
const send = (request) => link?.send(request);
const chat = new Chat(send);
const picture = new Picture(send);
const upload = new Upload(send);
const pointers = new Pointers(send);
const moderator = new Moderator(send);
const volumes = new Volumes();
const people = new People(volumes, (member) => person.open(member));
/** @type {PersonDialog} */
const person = new PersonDialog(people, volumes, moderator, sendChoices);
const speaker = new Speaker();
const voice = new Voice(send, speaker);
const mute = new Mute(() => {
  if (isInside() && !mute.isMuted) microphone.open();
  applyMute();
});
const microphone = new Microphone({
  change() {
    voice.record(microphone.track);
    speaker.refresh();
    sendChoices();
  },
  listen: () => mute.set(true),
  // A microphone that comes back must not surprise somebody who counts on being unheard.
  fail: () => isInside() && mute.set(true),
});
const door = new Door({
  preview(answer) {
    showRoom();
    const isListener = answer?.role === "listener";
    find("recording", HTMLElement).hidden = !answer?.recording;
    for (const id of ["recording-devices", "join-muted-label"]) find(id, HTMLElement).hidden = isListener;
    if (isListener) microphone.close();
    else if (visited === undefined) microphone.open();
  },
  join(hasWaited) {
    // They may be away from the keyboard by now.
    if (hasWaited) mute.set(true);
    enter("connecting");
    connect();
    if (!whyNoTcpAudio()) prepareTcpAudio();
  },
  giveUp: leave,
  shut: () => microphone.close(),
});

function newMeters() {
  return { chat: new Meter(), pointer: new Meter(), piece: new Meter(), sound: new Meter() };
}

function isInside() {
  return state === "connected" || state === "disconnected";
}

/** @param {keyof typeof STATES} next */
function enter(next) {
  document.body.dataset.state = state = next;
  showState();
  setUsable(find("send", HTMLElement), state === "connected");
  (isInside() ? settings : find("door-devices", HTMLElement)).append(find("devices", HTMLElement));
  microphone.showLevel(!isInside() || settings.open);
  keepAwake(state !== "outside");
  applyMute();
}

function showState() {
  const isInterrupted = state === "connected" && !voice.hasUdp && (link?.silence ?? 0) > MAX_SILENCE_MS;
  setText(find("state", HTMLElement), isInterrupted ? "Connection interrupted…" : STATES[state]);
  find("state", HTMLElement).classList.toggle("lost", isInterrupted || state === "disconnected");
}

function showRoom() {
  setText(find("room", HTMLElement), address.room || "conf");
  setText(find("door-title", HTMLElement), address.room ? `Join the room “${address.room}”` : "Join the room");
  document.title = address.room ? `${address.room} – conf` : "conf";
}

/** Outside, nothing is sent, and the level is shown even to those who will join muted. */
function applyMute() {
  microphone.enable(!mute.isMuted || !isInside());
  sendChoices();
}

function choices() {
  const { faders, areTooMany } = volumes.choose([...people.all.values()].map(({ name }) => name));
  notify("volumes", areTooMany ? `Only the last ${MAX_IN_USE} volumes that you have changed are in use. Set some back to 100%.` : "");
  voice.adjust(faders.some(([, , pan]) => pan !== 0));
  return { muted: mute.isMuted || !microphone.track, hand: isHandRaised, music: music.isOn, volumes: faders };
}

function sendChoices() {
  if (state !== "connected") return;
  const current = choices();
  if (sentChoices !== (sentChoices = JSON.stringify(current))) send({ type: "choices", ...current });
}

/** @param {boolean} isRaised */
function raiseHand(isRaised) {
  hand.setAttribute("aria-pressed", String((isHandRaised = isRaised)));
  sendChoices();
}

function connect() {
  meters = newMeters();
  sentChoices = "";
  link = new Link(() => ({ name: door.name, choices: choices() }), hear);
}

function disconnect() {
  clearTimeout(retry);
  link?.close();
  link = undefined;
  spoken = {};
  [voice, chat, picture, upload].forEach((part) => part.disconnect());
  moderator.obey(undefined);
  pointers.remove();
  people.showTalking([]);
  setUsable(find("choose", HTMLElement), false);
}

function leave() {
  disconnect();
  if (isInside()) microphone.close();
  document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
  find("notices", HTMLElement).replaceChildren();
  find("recording", HTMLElement).hidden = true;
  mute.obey((standing = undefined));
  raiseHand(false);
  chat.open(false);
  enter("outside");
  door.open();
}

function lose() {
  if (state === "connecting") {
    leave();
    return void door.fail();
  }
  if (state === "connected") chat.note("The connection was lost.");
  disconnect();
  enter("disconnected");
  if (++failures > 3) notify("server", `The server has not answered for a while. Check your network.${certificateHint()}`);
  retry = setTimeout(connect, RETRY_MS);
}

/** @param {Extract<News, {type: "welcome"}>} welcome */
function settleIn(welcome) {
  const isOtherRoom = visited !== undefined && visited?.toLowerCase() !== welcome.room?.toLowerCase();
  // Only a room that had no name can have been replaced.
  if (isOtherRoom && isInside()) return hear({ type: "refused", cause: "closed", text: "" }, 0);
  if (isOtherRoom) chat.clear();
  if (state === "disconnected") chat.note("The connection is back.");
  if (state === "disconnected" && Date.now() - heardAt > MAX_LIVE_OUTAGE_MS && !mute.isMuted) {
    mute.set(true);
    notify("mute", "The connection was gone for a while, so you are muted now.", { actions: closing("mute") });
  }
  const isNew = !isInside();
  address.pin((visited = welcome.room));
  showRoom();
  limits = welcome.limits;
  chat.longest = limits.text;
  pointers.own = { ssrc: welcome.ssrc, name: door.name };
  people.restart(welcome.ssrc);
  picture.clear();
  failures = 0;
  door.isPatient = false;
  notify("server", "");
  enter("connected");
  voice.connect();
  // On a button, a space or a held Enter would press it.
  if (isNew) find("people-title", HTMLElement).focus();
}

/** @param {Standing} next */
function obey(next) {
  const before = standing;
  standing = next;
  const isListener = next.role === "listener";
  mute.obey(next);
  moderator.obey(next);
  showOthers();
  if (isListener) microphone.close();
  else if (!before) microphone.open();
  if (before && (before.silenced || before.role === "listener") && !next.silenced && !isListener) raiseHand(false);
  upload.largest = isListener ? 0 : limits.file;
  setUsable(find("choose", HTMLElement), !isListener);
  find("recording-devices", HTMLElement).hidden = isListener;
  find("locked", HTMLElement).hidden = !next.locked;
  find("recording", HTMLElement).hidden = !next.recording;
  notify("deafened", next.deafened ? "A moderator has turned the room's sound off for you, so you hear nobody." : "");
  if (next.recording === (before?.recording ?? false)) return;
  notify("recording", next.recording ? "This room is being recorded." : "", { actions: closing("recording") });
  chat.note(next.recording ? "This room is being recorded." : "The recording has stopped.");
}

function showOthers() {
  person.refresh();
  moderator.showHands([...people.all.values()].filter(({ ssrc }) => ssrc !== people.own));
}

/**
 * @param {News} news
 * @param {number} size
 * @returns {unknown}
 */
function hear(news, size) {
  if ("stamp" in news) meters[news.type].note(news.stamp, size);
  switch (news.type) {
    case "welcome":
      return settleIn(news);
    case "refused": {
      const wasInside = isInside();
      leave();
      if (wasInside) door.isPatient = true;
      return door.refuse(news);
    }
    case "lost":
      return lose();
    case "standing":
      return obey(news);
    case "answer":
      return voice.takeAnswer(news.sdp);
    case "people":
      people.update(news.changed, news.gone);
      pointers.remove(news.gone);
      showOthers();
      return sendChoices();
    case "status":
      heardAt = Date.now();
      spoken = news.voice;
      voice.tcp?.exchangeReceipts(news.received);
      return people.showTalking(news.talking);
    case "outcome":
      return moderator.takeOutcome(news);
    case "chat":
      if ("shared" in news.body && news.body.ssrc === people.own) upload.confirm();
      return "refused" in news.body && !news.body.text ? upload.refuse(news.body.refused) : chat.show(news.body, people.own);
    case "pointer":
      return pointers.take(news.body);
    case "piece":
      return picture.takePiece(news);
    case "sound":
      return voice.tcp?.play(news.stamp[0], news.opus);
    case "more":
      return upload.sendPiece(news.size);
  }
}

async function measure() {
  const { heard, sentRate } = await voice.measure(meters.sound.read());
  showState();
  pointers.delay = heard.buffer ? heard.buffer + SOUND_PATH_MS : 0;
  showChannels({
    "Sound in": heard,
    "Sound out": { ...spoken, rate: sentRate },
    Chat: { ...meters.chat.read(), buffer: 0 },
    Pointers: { ...meters.pointer.read(), buffer: pointers.delay },
    Picture: { ...meters.piece.read(), buffer: picture.pending / 1000, bufferUnit: "kB" },
  });
}

function start() {
  find("leave", HTMLElement).onclick = () => {
    leave();
    door.knock();
  };
  hand.onclick = () => raiseHand(!isHandRaised);
  find("open-settings", HTMLElement).onclick = () => {
    settings.showModal();
    microphone.showLevel(true);
  };
  settings.onclose = () => microphone.showLevel(!isInside());
  // Opening a new link to the same room loads nothing.
  window.onhashchange = () => state === "outside" && door.knock();
  music.listen(() => {
    microphone.reopen();
    sendChoices();
  });
  listenToKeys(mute);
  showRoom();
  enter("outside");
  door.knock();
  setInterval(measure, MEASURE_INTERVAL_MS);
  // This comes last, so the notice stays if any script fails to load or to start.
  find("unloaded", HTMLElement).remove();
}

// `check.js` hides the door from a browser that is too old.
if (!find("door", HTMLElement).hidden) start();
