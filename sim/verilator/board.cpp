// Runs a Verilated board with its serial pins joined to a pseudo-terminal, until the parent process is gone.
//
// Arguments: the terminal's file descriptor, and the clock cycles in a serial bit.

#include <fcntl.h>
#include <unistd.h>

#include <cstdint>
#include <cstdlib>
#include <deque>

#include "Vtop.h"
#include "verilated.h"

int main(int argc, char** argv) {
  if (argc != 3) return 2;
  const int terminal = std::atoi(argv[1]), divisor = std::atoi(argv[2]);
  const pid_t parent = getppid();
  fcntl(terminal, F_SETFL, O_NONBLOCK);

  VerilatedContext context;
  context.randReset(2);
  context.randSeed(1);
  Vtop board(&context);

  std::deque<uint8_t> line, to_host;  // The level of `rx` in each coming cycle, and bytes not yet written.
  int since_start = -1, byte = 0;
  for (uint64_t cycle = 0;; cycle++) {
    if (cycle % 256 == 255) {
      if (getppid() != parent) return 0;
      uint8_t bytes[64];
      const ssize_t count = line.size() < 256 ? read(terminal, bytes, sizeof bytes) : 0;
      for (ssize_t i = 0; i < count; i++) {
        const int frame = 0x200 | bytes[i] << 1;
        for (int bit = 0; bit < 10; bit++) line.insert(line.end(), divisor, frame >> bit & 1);
      }
      while (!to_host.empty() && write(terminal, &to_host.front(), 1) == 1) to_host.pop_front();
    }

    board.rst = cycle < 16;
    board.rx = line.empty() || line.front();
    if (!line.empty()) line.pop_front();
    board.clk = 0;
    board.eval();
    board.clk = 1;
    board.eval();

    // Receive from `tx`: wait for a start bit, and then sample each bit in its middle.
    if (since_start < 0) {
      if (!board.tx && !board.rst) since_start = 0;
    } else if (++since_start % divisor == divisor / 2) {
      if (since_start / divisor == 9) {
        to_host.push_back(byte);
        since_start = -1;
      } else {
        byte = byte >> 1 | board.tx << 7;
      }
    }
  }
}
