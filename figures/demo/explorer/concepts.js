"use strict";
// The concepts, their search and their order. Names only ever enter the page as text nodes, never as markup.

const LEADING_SHARE = 0.25;
const $ = (id) => document.getElementById(id);
const percent = (value) => `${Number((100 * value).toPrecision(2))}%`;
const fold = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").replaceAll("_", " ").toLowerCase();
const classAndShare = (index, share) => `${DATA.classes[index]} ${percent(share)}`;

function make(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function standInForName({ classes: [first] }) {
  if (!first) return "never fires";
  if (DATA.classes.length < 2) return "no name";
  return first[1] >= LEADING_SHARE ? classAndShare(...first) : "many classes";
}

const hasScores = DATA.concepts[0].score !== null;
const foldedClasses = DATA.classes.map(fold);
const concepts = DATA.concepts.map((concept, id) => ({
  ...concept,
  id,
  label: concept.name || standInForName(concept),
  foldedName: fold(concept.name),
  mark: concept.score > DATA.trustedAbove ? "✓" : concept.split ? "÷" : "",
}));
const heading = (concept) => `Concept ${concept.id}${concept.name ? `: ${concept.name}` : ""}`;

// The address holds all but `shown`, which follows from it.
const state = { query: "", sort: "", trustedOnly: false, selected: null, shown: [] };

// The best kind of match that a text has: whole words, also without a plural's ending, before a part of a word.
function matcher(query) {
  const forms = [query, query.replace(/ies$/, "y"), query.replace(/es$/, ""), query.replace(/s$/, ""), `${query}s`];
  return (text) => {
    const words = ` ${text.replace(/[,/-]/g, " ")} `;
    return forms.some((form) => form && words.includes(` ${form} `)) ? 2 : Number(text.includes(query));
  };
}

// Each concept that the search finds, with its `rank`, and the class that it was `foundBy`, if any. It `isSlight` if only
// a minor class of it fits.
function search(typed) {
  const query = fold(typed.trim());
  if (!query) return concepts.map((concept) => ({ concept, rank: 0 }));
  const digits = query.match(/^#?\s*(\d*)$/)?.[1];
  const quality = matcher(query);
  const ofClasses = foldedClasses.map(quality);
  return concepts.flatMap((concept) => {
    if (digits === String(concept.id)) return { concept, rank: 9 };
    const [best] = concept.classes.filter(([index]) => ofClasses[index]).sort(([a], [b]) => ofClasses[b] - ofClasses[a]);
    const byClass = best ? 3 * ofClasses[best[0]] + best[1] : 0;
    const byName = quality(concept.foldedName) && 3 * quality(concept.foldedName) + 1 + (best?.[1] ?? 0);
    const isSlight = !byName && best?.[1] < LEADING_SHARE;
    if (byName || byClass) return { concept, isSlight, rank: Math.max(byName, byClass), foundBy: best && classAndShare(...best) };
    return digits !== undefined && String(concept.id).startsWith(digits) ? { concept, isSlight: true, rank: 0 } : [];
  });
}

function chooseShown() {
  const [key, direction] = [state.sort.replace("-", ""), state.sort.startsWith("-") ? -1 : 1];
  const compare = key === "label" ? new Intl.Collator().compare : (a, b) => a - b;
  const isTrusted = (found) => found.concept.mark === "✓";
  const byClarity = (a, b) => b.clarity - a.clarity || b.rate - a.rate;
  const order = key
    ? (a, b) => !!a.isSlight - !!b.isSlight || direction * compare(a.concept[key], b.concept[key])
    : (a, b) => b.rank - a.rank || isTrusted(b) - isTrusted(a) || byClarity(a.concept, b.concept);
  state.shown = search(state.query).filter(({ concept }) => !state.trustedOnly || concept.mark).sort(order);
}
