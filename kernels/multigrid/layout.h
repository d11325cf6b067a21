// How vectors and stencils on a grid of up to three axes are stored.
//
// A line is the nodes along the last axis. It is stored in `pitch` elements with HALO zeros or more
// on either side, so that loops along a line need no test at its ends.
//   vector:  [line][channel][pitch]
//   stencil: [line][block][2 R + 1][pitch]
// Block b of a line holds its couplings with the line b places ahead, counting through the box of
// neighbouring lines in C order. Block 0 is the line itself; the lines behind follow by symmetry.
// On a periodic last axis the halo of a stencil repeats its other end.
#pragma once
#include "core/common.h"

constexpr int HALO = 4;

RECORD Layout {
  Index size[3];    // the nodes along z, y and x
  Index radius[3];  // 0 on an axis that the grid lacks
  Index periodic[3];
  Index pitch;
  Index blocks;
  Index channels;
};

// Lines are padded, so a SIMD loop may run on to a whole number of vectors and spare its tail.
template <int Width>
DEVICE int padded_count(const Layout& grid, Index column, int count) {
  if (Width == 1) return 1;
  constexpr int vector = 8;  // the pitch is a multiple of this
  const int whole = (count + vector - 1) & ~(vector - 1);
  return column + whole + 2 * HALO <= grid.pitch ? whole : count;
}

// A line of a grid, or an offset from one line to another.
struct Line {
  Index z, y;
};

DEVICE Index line_count(const Layout& grid) { return grid.size[0] * grid.size[1]; }

DEVICE Line line_at(const Layout& grid, Index line) {
  return {line / grid.size[1], line % grid.size[1]};
}

DEVICE Index number_of(const Layout& grid, Line line) { return line.z * grid.size[1] + line.y; }

// The node that index i stands for, or -1 if it lies beyond an end.
DEVICE Index node_at(Index i, Index size, Index periodic) {
  if (i >= 0 && i < size) return i;
  if (!periodic) return -1;
  while (i < 0) i += size;
  while (i >= size) i -= size;
  return i;
}

// The line that far off, which need not exist.
DEVICE Line shifted(const Layout& grid, Line line, Index dz, Index dy) {
  return {node_at(line.z + dz, grid.size[0], grid.periodic[0]),
          node_at(line.y + dy, grid.size[1], grid.periodic[1])};
}

DEVICE bool exists(Line line) { return line.z >= 0 && line.y >= 0; }

// Negative for a line behind.
DEVICE Index block_of(const Layout& grid, Index dz, Index dy) {
  return dz * (2 * grid.radius[1] + 1) + dy;
}

// The inverse of block_of.
DEVICE Line offset_of(const Layout& grid, Index block) {
  const int width = int(2 * grid.radius[1] + 1);
  const int place = int(block + grid.radius[1]);
  return {place / width, place % width - grid.radius[1]};
}

// Where node 0 of a line is.
DEVICE Index vector_at(const Layout& grid, Index line, Index channel) {
  return (line * grid.channels + channel) * grid.pitch + HALO;
}

// Where the entries of a block for column offset 0 start.
DEVICE Index stencil_at(const Layout& grid, Index line, Index block) {
  const Index radius = grid.radius[2];
  return ((line * grid.blocks + block) * (2 * radius + 1) + radius) * grid.pitch + HALO;
}

// The entry between column i of a line and column i + d of another is at start + d * step + i.
struct Coupling {
  Index start, step;
};

DEVICE Coupling coupling(const Layout& grid, Line line, Line other, Index block) {
  if (block >= 0) return {stencil_at(grid, number_of(grid, line), block), grid.pitch};
  return {stencil_at(grid, number_of(grid, other), -block), 1 - grid.pitch};
}

// Items `period` apart share a colour. Those from `body` on have one each: on a periodic axis they
// would otherwise meet their own colour across the seam.
struct Colouring {
  Index period, body;

  DEVICE Index colour_of(Index item) const {
    return item < body ? item % period : period + item - body;
  }

  // Member k of a colour, or -1 if it has no such member.
  DEVICE Index member(Index colour, Index k) const {
    if (colour >= period) return k == 0 ? body + colour - period : -1;
    return colour + k * period < body ? colour + k * period : -1;
  }
};

// One colour of lines; the colours along the last axis are the launch's phases.
RECORD Colours {
  Index period[3];
  Index body[3];
  Index count[3];    // colours on each axis
  Index stride[3];   // from one item to the next
  Index colour[2];   // this launch's, along z and y
  Index members[2];  // how many have it, along z and y
};

DEVICE Colouring along(const Colours& colours, int axis) {
  return {colours.period[axis], colours.body[axis]};
}

// Item k of those that have the launch's colour: a line, if the strides are 1.
DEVICE Line member_line(const Colours& colours, Index k) {
  return {along(colours, 0).member(colours.colour[0], k / colours.members[1]),
          along(colours, 1).member(colours.colour[1], k % colours.members[1])};
}
