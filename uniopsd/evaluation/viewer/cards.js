"use strict";
// A turn as a card. Text from a run reaches the page only as text nodes and properties.

const byId = (id) => document.getElementById(id);
const CREDITS = [
  ["outcome", "outcome_credit"],
  ["hindsight", "hindsight_credit"],
  ["weight", "outcome_weight"],
  ["fused", "fused_credit"],
];
const LONG_RESPONSE_TOKENS = 16;
const END_OF_TEXT = /^<\|(endoftext|im_end|eot_id)\|>$/;

let fullColour = 1; // the size of value at which a token's colour is strongest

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
const rounded = (value) => String(Number(value.toPrecision(3)));

// Only an exact 0 shows as 0.
function signed(value, digits = 2) {
  if (value === 0) return "0";
  const fixed = Math.abs(value).toFixed(digits);
  return (value > 0 ? "+" : "−") + (Number(fixed) ? fixed : Math.abs(value).toExponential(0));
}

// With as many digits as it takes to tell it from 0 and 1.
function share(value) {
  let digits = 2;
  while (value % 1 && Number(value.toFixed(digits)) % 1 === 0 && digits < 9) digits++;
  return value.toFixed(digits);
}

// A character that spans tokens stands in the last of them, and the others are empty.
function holderOf(turn, index) {
  while (!turn.tokens[index] && index + 1 < turn.tokens.length) index++;
  return index;
}

function tokenInWords(turn, index) {
  const holder = holderOf(turn, index);
  const isPart = holder !== index || turn.tokens[index - 1] === "";
  const text = (isPart ? "part of " : "") + JSON.stringify(turn.tokens[holder]);
  const [gap, advantage] = [turn.gaps[index], turn.advantages[index]].map((x) => signed(x, 3));
  return `Token ${index + 1} of ${turn.tokens.length}, ${text}: gap ${gap}, advantage ${advantage}`;
}

function paint(box, turn) {
  const values = turn[byId("colour").value];
  let value = 0; // the largest among the tokens of one character
  box.replaceChildren();
  turn.tokens.forEach((token, i) => {
    const ends = END_OF_TEXT.test(token);
    const span = element("span", ends ? "special" : "", ends ? "end" : token);
    if (Math.abs(values[i]) > Math.abs(value)) value = values[i];
    if (value) {
      const strength = 0.6 * Math.min(1, Math.abs(value) / fullColour);
      span.style.backgroundColor = `rgb(var(--${signClass(value)}) / ${strength.toFixed(2)})`;
    }
    if (token) value = 0;
    box.append(span);
  });
  box.onmouseover = ({ target }) => {
    const index = [...box.children].indexOf(target);
    if (index >= 0 && credited(turn)) target.title = tokenInWords(turn, index);
  };
}

// A task can have 40,000 tokens, so a long response stays plain until it scrolls into view.
const unpainted = new WeakMap();
const painter = new IntersectionObserver((entries) => {
  for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
    painter.unobserve(target);
    if (!target.children.length) paint(target, unpainted.get(target));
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
        ? element("dd", value === 1 ? "zero" : "", share(value))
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
  if (turn.cut_off) caption.append(badge("cut off"));
  const card = element("div", "turn", caption, tokensOf(turn));
  if (turn.result) card.append(element("div", "result", turn.result));
  card.append(creditsOf(turn));
  card.tabIndex = 0;
  card.setAttribute("role", "button");
  card.onkeydown = (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    card.click();
  };
  return card;
}

function whyInvalid(turn) {
  if (turn.why_invalid) return turn.why_invalid;
  if (turn.cut_off) return "The response was cut off before it ended.";
  if (turn.result) return turn.result;
  return "The response is not in the form that the environment asks for.";
}

function factsOf(turn) {
  const facts = [];
  if (!turn.valid) facts.push(["Invalid", whyInvalid(turn)]);
  if (turn.cut_off) facts.push(["Cut off", "It reached rollout.max_response_tokens."]);
  if (turn.action) facts.push(["Action", turn.action]);
  if ("reward" in turn) facts.push(["Reward", signed(turn.reward)]);
  if (credited(turn)) facts.push(["Episode credit", signed(turn.episode_credit)]);
  for (const [name, value] of Object.entries(turn.metrics ?? {})) facts.push([name, rounded(value)]);
  return facts.map(([name, text]) => element("li", "", element("b", "", name), ` ${text}`));
}
