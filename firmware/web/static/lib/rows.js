// Sums over the rows of a history.

import { ratio, sum } from "./format.js";

/** One history row in the same terms for a site and for an owner. */
export function flowsOf({ wh }) {
  return {
    ...wh,
    available: wh.available ?? wh.solar + wh.curtailed,
    load: wh.load ?? wh.demand,
    import: wh.import ?? wh.draw_from_grid,
    export: wh.export ?? wh.send_to_grid,
  };
}

export const totalOf = (rows, flow) => sum(rows, (row) => flowsOf(row)[flow] ?? 0);
export const savingOf = (rows) => sum(rows, (row) => Number(row.saving));

/** The part of the load that did not come from the grid. */
export function selfSupplied(rows) {
  const imported = ratio(totalOf(rows, "import"), totalOf(rows, "load"));
  return imported === null ? null : Math.max(0, 1 - imported);
}
