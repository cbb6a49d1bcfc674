// Which run, update, task and turn are on show. The address holds that, and the pickers follow it.

const POLL_MILLISECONDS = 2000;

// A report holds its runs. `watch` gives null, and serves each part when it is asked for.
let runs = JSON.parse(byId("runs").textContent);
const live = runs === null;
let wanted = {}; // what the user has asked for, also where a filter or another run lacks it
let place = {}; // what is on show
let opened = {}; // the update on show, with its tasks
let loads = 0;
let isLost = false; // whether the last poll failed

const following = () => live && !wanted.update;

async function served(path, query = {}) {
  const response = await fetch(`${path}?${new URLSearchParams(query)}`).catch(() => {
    throw new Error("`uniopsd watch` does not answer. Start it again.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

const keyOf = (run, update) => JSON.stringify([run?.folder, update?.name, update?.written]);

async function tasksOf(run, update) {
  const key = keyOf(run, update);
  if (opened.key === key) return opened.tasks;
  const query = { run: run?.folder, update: update?.name };
  const listed = !update ? [] : (update.tasks ?? (await served("tasks", query)));
  const tasks = listed.map((task) => ({ ...task, query }));
  opened = { key, tasks };
  return tasks;
}

async function turnsOf(task) {
  if (!task.turns) Object.assign(task, await served("task", { ...task.query, task: task.name }));
  if (!task.unpacked) {
    const bytes = Uint8Array.from(atob(task.turns), (character) => character.charCodeAt(0));
    const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"));
    task.unpacked = await new Response(stream).json();
  }
  return task.unpacked;
}

function passes(turn) {
  if (wanted.filter && !turn.disagrees) return false;
  if (!wanted.search) return true;
  const texts = [turn.action ?? "", turn.tokens.join(""), turn.prompt, turn.result ?? ""];
  return texts.some((text) => text.toLowerCase().includes(wanted.search.toLowerCase()));
}

function wantedUpdate(run) {
  const updates = run?.updates ?? [];
  const named = updates.find((update) => update.name === wanted.update);
  return named ?? updates.findLast((update) => !update.evaluation) ?? updates.at(-1);
}

const wantedRun = () => runs.find((run) => run.folder === wanted.run) ?? runs[0];

async function wantedTask(run, update) {
  const narrowed = wanted.filter || wanted.search;
  const tasks = [];
  for (const task of await tasksOf(run, update)) {
    if (!narrowed || (await turnsOf(task)).some(passes)) tasks.push(task);
  }
  const task =
    tasks.find((each) => each.name === wanted.task) ??
    tasks.find((each) => each.disagreements) ??
    tasks.find((each) => each.won && each.won < each.episodes) ??
    tasks[0];
  return { tasks, task, all: task ? await turnsOf(task) : [] };
}

function fill(id, items, current, value, label) {
  const options = items.map((item) => new Option(label(item), value(item), false, item === current));
  const select = byId(id);
  // Replacing the options would close a menu that the user has open.
  const isSame = (option, i) => select.options[i].isEqualNode(option);
  if (select.length === options.length && options.every(isSame)) {
    select.selectedIndex = items.indexOf(current);
  } else {
    select.replaceChildren(...options);
  }
}

const nameOf = (item) => item.name;

function taskLabel(task) {
  const counts = [`${task.won}/${task.episodes} won`];
  if ("disagreements" in task) counts.push(counted(task.disagreements, "disagreement"));
  return `${counts.join(", ")}: ${task.name}${task.goal ? ` (${task.goal})` : ""}`;
}

function drawRun(run, update) {
  fill("run", runs, run, (each) => each.folder, (each) => `${each.folder}: ${each.name}`);
  fill("update", run?.updates ?? [], update, nameOf, nameOf);
  drawTraining(run, runs);
}

function drawOptions() {
  byId("follow").checked = following();
  byId("filter").checked = Boolean(wanted.filter);
  byId("colour").value = wanted.colour === "advantages" ? "advantages" : "gaps";
  byId("search").value = wanted.search ?? "";
}

function whyEmpty(run, update) {
  if (!run) return "Waiting for a run to begin.";
  if (!update) return "This run has kept no episodes so far.";
  if (wanted.search) return "No turn of this update matches the search.";
  return "Outcome and hindsight credit disagree nowhere in this update.";
}

function writeAddress(method = "replaceState") {
  const { colour, filter, search } = wanted;
  const all = { ...(following() ? { run: place.run } : place), colour, filter, search };
  const given = Object.entries(all).filter(([, value]) => value !== undefined && value !== "");
  const address = `#${new URLSearchParams(given)}`;
  if (address !== location.hash) history[method](null, "", address);
}

async function show(method) {
  const load = ++loads;
  document.body.setAttribute("aria-busy", "true");
  const run = wantedRun();
  const update = wantedUpdate(run);
  drawOptions();
  drawRun(run, update);
  const found = await wantedTask(run, update).catch((error) => ({ error }));
  if (load !== loads) return; // Something else was picked meanwhile.

  const { tasks = [], task, all = [], error } = found;
  const shown = all.filter(passes);
  const isWanted = (turn) =>
    task.name === wanted.task && `${turn.episode}/${turn.turn}` === `${wanted.episode}/${wanted.turn}`;
  const turn = shown.find(isWanted) ?? mostBlamed(shown);
  fill("task", tasks, task, nameOf, taskLabel);
  byId("goal").textContent = task?.goal ? `Goal: ${task.goal}` : "";
  byId("message").textContent = error?.message ?? (task ? "" : whyEmpty(run, update));
  drawEpisodes(all, shown);
  chosen = null;
  if (turn) {
    choose(turn);
    cards.get(turn).scrollIntoView({ block: "center", inline: "center" });
  }
  place = { run: run?.folder, update: update?.name, task: task?.name };
  place = { ...place, episode: turn?.episode, turn: turn?.turn };
  if (!following()) for (const key in place) wanted[key] ??= place[key];
  writeAddress(method);
  document.body.setAttribute("aria-busy", "false");
}

// The user has chosen a turn, which ends following.
function pick(turn) {
  place = { ...place, episode: turn.episode, turn: turn.turn };
  wanted = { ...wanted, ...place };
  choose(turn);
  cards.get(turn)?.focus({ preventScroll: true });
  cards.get(turn)?.scrollIntoView({ block: "nearest", inline: "nearest" });
  drawOptions();
  writeAddress();
}

function ask(changes, method = "pushState") {
  wanted = { ...wanted, ...changes };
  show(method);
}

function readAddress() {
  wanted = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  return show();
}

async function poll() {
  try {
    const newest = await served("runs");
    const hasNews = isLost || JSON.stringify(newest) !== JSON.stringify(runs);
    [runs, isLost] = [newest, false];
    const update = wantedUpdate(wantedRun());
    if (!loads) await readAddress();
    else if (hasNews && keyOf(wantedRun(), update) !== opened.key) await show();
    else if (hasNews) drawRun(wantedRun(), update);
  } catch (error) {
    byId("progress").textContent = error.message;
    byId("training").hidden = false;
    isLost = true;
  }
  setTimeout(poll, POLL_MILLISECONDS);
}

const NO_TURN = { episode: undefined, turn: undefined };
byId("run").onchange = ({ target }) => ask({ run: target.value });
byId("update").onchange = ({ target }) => ask({ update: target.value, ...NO_TURN });
byId("task").onchange = ({ target }) => ask({ ...place, task: target.value, ...NO_TURN });
byId("colour").onchange = ({ target }) => ask({ colour: target.value });
byId("filter").onchange = ({ target }) => ask({ filter: target.checked ? "on" : "" });
byId("search").oninput = ({ target }) => ask({ search: target.value }, "replaceState");
byId("follow").onchange = ({ target }) =>
  ask(target.checked ? { update: undefined, task: undefined, ...NO_TURN } : place);
window.onpopstate = readAddress;
byId("following").hidden = !live;
if (live) poll();
else readAddress();
