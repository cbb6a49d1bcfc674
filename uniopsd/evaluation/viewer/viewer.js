"use strict";
// Text from a run reaches the page only as text nodes and properties, never as markup.

const byId = (id) => document.getElementById(id);
const runs = JSON.parse(byId("runs").textContent);
const CREDITS = [
  ["outcome", "outcome_credit"],
  ["hindsight", "hindsight_credit"],
  ["weight", "outcome_weight"],
  ["fused", "fused_credit"],
];
const LONG_RESPONSE_TOKENS = 16;
const END_OF_TEXT = /^<\|(endoftext|im_end|eot_id)\|>$/;

let turns = []; // of the task on show
let cards = new Map(); // by turn
let chosen = null;
let fullColour = 1; // the size of value at which a token's colour is strongest
let loads = 0;

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

const badge = (text) => element("span", `badge ${text}`, text);
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const signClass = (value) => (value > 0 ? "up" : value < 0 ? "down" : "zero");
const credited = (turn) => "fused_credit" in turn; // An evaluation's turns are not.
const currentRun = () => runs[byId("run").value];
const currentUpdate = () => currentRun().updates[byId("update").value];

function signed(value, digits = 2) {
  if (value === 0) return "0";
  return (value > 0 ? "+" : "−") + Math.abs(value).toFixed(digits);
}

function paint(box, turn) {
  const values = turn[byId("colour").value];
  box.replaceChildren();
  turn.tokens.forEach((token, i) => {
    const ends = END_OF_TEXT.test(token);
    const span = element("span", ends ? "special" : "", ends ? "end" : token);
    if (values[i]) {
      const strength = 0.6 * Math.min(1, Math.abs(values[i]) / fullColour);
      span.style.backgroundColor = `rgb(var(--${signClass(values[i])}) / ${strength.toFixed(2)})`;
    }
    box.append(span);
  });
  box.onmouseover = ({ target }) => {
    const i = [...box.children].indexOf(target);
    if (i < 0) return;
    const [gap, advantage] = [turn.gaps[i], turn.advantages[i]].map((x) => signed(x, 3));
    target.title = `${JSON.stringify(turn.tokens[i])}: gap ${gap}, advantage ${advantage}`;
  };
}

// A task can have 40,000 tokens, so a long response stays plain until it scrolls into view.
const unpainted = new WeakMap();
const painter = new IntersectionObserver((entries) => {
  for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
    painter.unobserve(target);
    paint(target, unpainted.get(target));
  }
});

function tokensOf(turn) {
  const box = element("div", "tokens", turn.tokens.join(""));
  if (turn.tokens.length > LONG_RESPONSE_TOKENS) {
    unpainted.set(box, turn);
    painter.observe(box);
  } else {
    paint(box, turn);
  }
  return box;
}

function creditsOf(turn) {
  const list = element("dl", "");
  if (!credited(turn)) return list;
  for (const [name, field] of CREDITS) {
    const value = turn[field];
    const shown =
      name === "weight"
        ? element("dd", value === 1 ? "zero" : "", value.toFixed(2))
        : element("dd", signClass(value), signed(value));
    shown.title = value;
    list.append(element("dt", "", name), shown);
  }
  return list;
}

function cardOf(turn, ...heading) {
  const caption = element("div", "caption", ...heading);
  if (turn.disagrees) caption.append(badge("disagrees"));
  if (!turn.valid) caption.append(badge("invalid"));
  const card = element("div", "turn", caption, tokensOf(turn), creditsOf(turn));
  card.tabIndex = 0;
  card.setAttribute("role", "button");
  card.onclick = () => {
    choose(turn);
    cards.get(turn)?.scrollIntoView({ block: "nearest", inline: "nearest" });
  };
  card.onkeydown = (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    card.click();
  };
  return card;
}

function rivalCard(turn) {
  const place = `Episode ${turn.episode}, turn ${turn.turn}, return ${signed(turn.step_return)}`;
  const card = cardOf(turn, place, badge(turn.won ? "won" : "failed"));
  card.classList.toggle("chosen", turn === chosen);
  return card;
}

function choose(turn) {
  chosen = turn;
  for (const [other, card] of cards) {
    card.classList.toggle("chosen", other === turn);
    card.classList.toggle("rival", other !== turn && other.anchor === turn.anchor);
  }
  const others = turns.filter((other) => other !== turn && other.anchor === turn.anchor);
  const anyPrefix = turns.find((other) => other.prefix)?.prefix;
  const untaught = anyPrefix
    ? `None for this turn. Other turns of the task get:\n\n${anyPrefix}`
    : "None for this task.";
  byId("chosen").textContent = `Episode ${turn.episode}, turn ${turn.turn}`;
  byId("prompt").textContent = turn.prompt.trimEnd() || "The run's folder has no tokenizer.";
  byId("prefix").textContent = (turn.prefix || untaught).trimEnd();
  byId("anchor").textContent = turn.anchor;
  byId("rivals-title").textContent = `Anchor, with ${counted(others.length, "other response")}`;
  byId("rivals").replaceChildren(...[turn, ...others].map(rivalCard));
}

function setColourScale() {
  // A high quantile, so that one extreme token does not wash out the rest.
  const values = turns.flatMap((turn) => turn[byId("colour").value]).filter(Boolean);
  const sizes = Float32Array.from(values, Math.abs).sort();
  fullColour = sizes[Math.floor(0.95 * sizes.length)] ?? 1;
  byId("lowest").textContent = signed(-fullColour);
  byId("highest").textContent = signed(fullColour);
}

function episodeHeading(episode) {
  const own = turns.filter((turn) => turn.episode === episode);
  const first = own.find((turn) => turn.valid) ?? own[0]; // An invalid turn's credit is penalised.
  const summary = credited(first)
    ? `episode credit ${signed(first.episode_credit)}`
    : `return ${signed(own[0].step_return)}`;
  const credit = element("small", "", summary);
  const name = element("b", "", `Episode ${first.episode}`);
  return element("div", "episode", name, badge(first.won ? "won" : "failed"), credit);
}

function drawEpisodes() {
  const shown = turns.filter((turn) => turn.disagrees || !byId("filter").checked);
  const episodes = [...new Set(turns.map((turn) => turn.episode))];
  const rows = [...new Set(shown.map((turn) => turn.turn))].sort((a, b) => a - b);
  const long = turns.some((turn) => turn.tokens.length > LONG_RESPONSE_TOKENS);
  setColourScale();
  painter.disconnect();
  cards = new Map(shown.map((turn) => [turn, cardOf(turn, `Turn ${turn.turn}`)]));
  for (const [turn, card] of cards) {
    card.style.gridArea = `${rows.indexOf(turn.turn) + 2} / ${episodes.indexOf(turn.episode) + 1}`;
  }
  const grid = byId("episodes");
  grid.classList.toggle("long", long);
  grid.style.setProperty("--width", long ? "280px" : "130px");
  grid.replaceChildren(...episodes.map(episodeHeading), ...cards.values());
  document.querySelector("aside").hidden = !shown.length;
  if (shown.length) choose(cards.has(chosen) ? chosen : mostTelling(shown));
}

function mostTelling(shown) {
  const early = [...shown].sort((a, b) => a.turn - b.turn);
  return early.find((turn) => turn.disagrees) ?? early.find((turn) => turn.taught) ?? early[0];
}

async function unpacked(task) {
  const bytes = Uint8Array.from(atob(task.turns), (character) => character.charCodeAt(0));
  return new Response(new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"))).json();
}

async function loadTask() {
  const load = ++loads;
  const task = currentUpdate().tasks[byId("task").value];
  document.body.setAttribute("aria-busy", "true");
  let message = task ? "" : "Outcome and hindsight credit disagree nowhere in this update.";
  let loaded = [];
  try {
    if (task) loaded = await unpacked(task);
  } catch (error) {
    message = `Cannot unpack this task (${error.message}). Use a browser from 2023 or later.`;
  }
  if (load !== loads) return; // Another task was picked meanwhile.
  const same = (turn) => ["task", "episode", "turn"].every((key) => turn[key] === chosen?.[key]);
  [turns, chosen] = [loaded, loaded.find(same)];
  byId("message").textContent = message;
  drawEpisodes();
  document.querySelector("main").scrollTo(0, 0);
  document.body.setAttribute("aria-busy", "false");
}

// Keeps the choice of the same name if there is one, so that runs are easy to compare.
function fill(select, items, { label = (item) => item.name, keep = () => true, fallback }) {
  const before = select.selectedOptions[0]?.dataset.name;
  const kept = items.filter(keep);
  const wanted = kept.find((item) => item.name === before) ?? fallback(kept);
  const options = kept.map((item) => {
    const option = new Option(label(item), items.indexOf(item), false, item === wanted);
    option.dataset.name = item.name;
    return option;
  });
  select.replaceChildren(...options);
}

function listTasks() {
  fill(byId("task"), currentUpdate().tasks, {
    label: (task) =>
      `${task.won}/${task.episodes} won, ${counted(task.disagreements, "disagreement")}: ${task.name}`,
    keep: (task) => task.disagreements || !byId("filter").checked,
    fallback: (tasks) => tasks.find((task) => task.disagreements) ?? tasks[0],
  });
  loadTask();
}

function listUpdates() {
  fill(byId("update"), currentRun().updates, { fallback: (updates) => updates.at(-1) });
  listTasks();
}

byId("run").onchange = listUpdates;
byId("update").onchange = byId("filter").onchange = listTasks;
byId("task").onchange = loadTask;
byId("colour").onchange = drawEpisodes;
fill(byId("run"), runs, { fallback: (all) => all[0] });
listUpdates();
