// One task's episodes side by side, and the panel of the chosen turn.

let turns = []; // of the task on show
let cards = new Map(); // by turn
let chosen = null;
let tokenIndex = -1; // within the chosen turn

const nextOf = (turn) => turns.find((x) => x.episode === turn.episode && x.turn === turn.turn + 1);

function clickable(card, turn) {
  card.onclick = () => pick(turn);
  return card;
}

function rivalCard(turn) {
  const place = `Episode ${turn.episode}, turn ${turn.turn}, return ${signed(turn.step_return)}`;
  const card = cardOf(turn, place, badge(turn.won ? "won" : "failed"));
  card.classList.toggle("chosen", turn === chosen);
  return clickable(card, turn);
}

// Where a row has no result, the next turn shows what came of it.
function answerTo(turn) {
  const next = nextOf(turn);
  if (turn.result || !next) return turn.result ?? "";
  if (!turn.prompt || !next.prompt.startsWith(turn.prompt)) return next.anchor;
  return next.prompt.slice(turn.prompt.length).replace(turn.tokens.join(""), "");
}

function choose(turn) {
  [chosen, tokenIndex] = [turn, -1];
  for (const [other, card] of cards) {
    card.classList.toggle("chosen", other === turn);
    card.classList.toggle("rival", other !== turn && other.anchor === turn.anchor);
  }
  const others = turns.filter((other) => other !== turn && other.anchor === turn.anchor);
  const anyPrefix = turns.find((other) => other.prefix)?.prefix;
  const untaught = anyPrefix
    ? `None for this turn. Other turns of the task get:\n\n${anyPrefix}`
    : "None for this task.";
  const answer = answerTo(turn).trim();
  byId("chosen").textContent = `Episode ${turn.episode}, turn ${turn.turn}`;
  byId("facts").replaceChildren(...factsOf(turn));
  byId("prompt").textContent = turn.prompt.trimEnd() || "The run's folder has no tokenizer.";
  byId("result").textContent = answer;
  byId("result").hidden = byId("result-title").hidden = !answer;
  byId("prefix").textContent = (turn.prefix || untaught).trimEnd();
  byId("anchor").textContent = turn.anchor;
  byId("rivals-title").textContent = `Anchor, with ${counted(others.length, "other response")}`;
  byId("rivals").replaceChildren(...[turn, ...others].map(rivalCard));
  byId("token").textContent = "";
  document.querySelector(".pointed")?.classList.remove("pointed");
  for (const box of document.querySelectorAll("aside, aside pre")) box.scrollTo(0, 0);
}

function setColourScale() {
  // A high quantile, so that one extreme token does not wash out the rest.
  const values = turns.flatMap((turn) => turn[byId("colour").value]).filter(Boolean);
  const sizes = Float32Array.from(values, Math.abs).sort();
  fullColour = sizes[Math.floor(0.95 * sizes.length)] ?? 1;
  byId("lowest").textContent = signed(-fullColour);
  byId("highest").textContent = signed(fullColour);
}

// The turns of an episode can differ in it, as an invalid one is penalised.
function episodeCredit(own) {
  const credits = own.map((turn) => turn.episode_credit);
  const ends = new Set([Math.min(...credits), Math.max(...credits)].map((x) => signed(x)));
  return [...ends].join(" to ");
}

function episodeHeading(own) {
  const [first] = own;
  const summary = credited(first)
    ? `episode credit ${episodeCredit(own)}`
    : `return ${signed(first.step_return)}`;
  const name = element("b", "", `Episode ${first.episode}`);
  const credit = element("small", "", summary);
  return element("div", "episode", name, badge(first.won ? "won" : "failed"), credit);
}

function gridCard(turn, own) {
  const card = cardOf(turn, `Turn ${turn.turn}`);
  if (!turn.valid && credited(turn) && episodeCredit(own) !== episodeCredit([turn])) {
    card.append(element("small", "caption", `episode credit ${episodeCredit([turn])}`));
  }
  return clickable(card, turn);
}

function drawEpisodes(all, shown) {
  turns = all;
  const numbers = [...new Set(turns.map((turn) => turn.episode))];
  const episodes = numbers.map((number) => turns.filter((turn) => turn.episode === number));
  const rows = [...new Set(shown.map((turn) => turn.turn))].sort((a, b) => a - b);
  const long = turns.some((turn) => turn.tokens.length > LONG_RESPONSE_TOKENS);
  setColourScale();
  painter.disconnect();
  cards = new Map();
  for (const turn of shown) {
    const column = numbers.indexOf(turn.episode);
    const card = gridCard(turn, episodes[column]);
    card.style.gridArea = `${rows.indexOf(turn.turn) + 2} / ${column + 1}`;
    cards.set(turn, card);
  }
  const grid = byId("episodes");
  grid.classList.toggle("long", long);
  grid.style.setProperty("--width", long ? "280px" : "120px");
  grid.replaceChildren(...episodes.map(episodeHeading), ...cards.values());
  document.querySelector("aside").hidden = !shown.length;
}

function mostBlamed(shown) {
  const lower = (a, b) => a.fused_credit - b.fused_credit || a.episode_credit - b.episode_credit;
  return shown.reduce((worst, turn) => (lower(turn, worst) < 0 ? turn : worst), shown[0]);
}

// The nearest card in that direction: within the episode, or in the next one that has any.
function neighbour(across, down) {
  const ahead = [...cards.keys()].filter((turn) =>
    across
      ? Math.sign(turn.episode - chosen.episode) === across
      : turn.episode === chosen.episode && Math.sign(turn.turn - chosen.turn) === down,
  );
  const distance = (turn, key) => Math.abs(turn[key] - chosen[key]);
  const nearer = (a, b) =>
    distance(a, "episode") - distance(b, "episode") || distance(a, "turn") - distance(b, "turn");
  return ahead.sort(nearer)[0];
}

function stepToken(step) {
  const box = cards.get(chosen)?.querySelector(".tokens");
  if (!box || !credited(chosen)) return;
  if (!box.children.length) paint(box, chosen);
  tokenIndex = Math.max(0, Math.min(tokenIndex + step, chosen.tokens.length - 1));
  document.querySelector(".pointed")?.classList.remove("pointed");
  box.children[holderOf(chosen, tokenIndex)]?.classList.add("pointed");
  byId("token").textContent = tokenInWords(chosen, tokenIndex);
}

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

document.onkeydown = (event) => {
  const isOurs = event.key in ARROWS && !(event.altKey || event.ctrlKey || event.metaKey);
  if (!isOurs || !chosen || event.target.matches("select, [type=search], pre")) return;
  event.preventDefault();
  const [across, down] = ARROWS[event.key];
  if (event.shiftKey) return stepToken(across + down);
  const next = neighbour(across, down);
  if (next) pick(next);
};
