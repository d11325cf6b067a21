#pragma once
#include "core/common.h"

// A box of a grid's nodes, on the axes z, y and x.
RECORD Window {
  Index first[3];
  Index size[3];
};
