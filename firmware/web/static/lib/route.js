// The page and its subject live in the address, so every view can be bookmarked.

export function currentRoute() {
  const [page, query] = location.hash.slice(1).split("?");
  const given = new URLSearchParams(query);
  return { page, site: given.get("site"), owner: given.get("owner") };
}

export function linkTo(page, subject = {}) {
  const query = new URLSearchParams(Object.entries(subject).filter(([, name]) => name != null));
  return `#${page}?${query}`.replace(/\?$/, "");
}
