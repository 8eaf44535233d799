// Light or dark: the system's choice, unless the visitor has made the other.

const root = document.documentElement;

export function restoreTheme() {
  try {
    root.dataset.theme = localStorage.theme ?? "";
  } catch {
    // A browser that blocks storage follows the system.
  }
}

export function switchTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const theme = (root.dataset.theme || system) === "dark" ? "light" : "dark";
  root.dataset.theme = theme === system ? "" : theme;
  localStorage.theme = root.dataset.theme;
}
