// Flips bits in a running Verilated lane. Each run is a copy of the process, made once the lane is loaded and warm.
//
// Arguments: as for `sim/verilator/paced.cpp`, but the last two are the frames before the copies are made, and the file
// of flips. That has a line for each run: the number of flips, and each one's cycle, variable, word and bit.
// Input: as for `paced.cpp`. Output: for each run a byte, 1 if it hung, a 32-bit length, and its packets.
// With no argument it lists the variables that can be flipped: name, bits and words.

#include <sys/wait.h>
#include <unistd.h>

#include <fstream>

#include "lane.h"
#include "verilated_syms.h"

// Works out all combinational logic from the registers and memories. Verilator generates it.
void Vtop___024root___eval_settle(Vtop___024root*);

namespace {

struct Flip {
  uint64_t cycle, variable, word, bit;
};

constexpr uint64_t kCyclesToFinish = 300000;

std::vector<const VerilatedVar*> variables(VerilatedContext& context, bool list) {
  std::vector<const VerilatedVar*> found;
  for (const auto& [scope_name, scope] : *context.scopeNameMap()) {
    if (!scope->varsp()) continue;
    for (const auto& [name, variable] : *scope->varsp()) {
      found.push_back(&variable);
      const size_t words = variable.totalSize() / variable.entSize();
      if (list) std::printf("%s.%s %d %zu\n", scope_name, name, variable.entBits(), words);
    }
  }
  return found;
}

}  // namespace

int main(int count, char** arguments) {
  const auto number = [&](int index) { return static_cast<uint32_t>(std::stoul(arguments[index])); };
  VerilatedContext context;
  context.threads(1);
  context.randReset(2);
  context.randSeed(1);
  Lane lane(&context, count == 1 ? Controls{} : Controls{number(3), number(4), number(5)});
  const auto targets = variables(context, count == 1);
  if (count == 1) return 0;

  const double cycles = std::stod(arguments[2]);
  std::vector<uint16_t> frame(number(1));
  std::vector<std::vector<uint16_t>> frames;
  lane.load(stdin);
  while (std::fread(frame.data(), 2 * frame.size(), 1, stdin) == 1) frames.push_back(frame);
  for (size_t index = 0; index < number(6); index++) lane.convert(frames[index], false, cycles);

  std::ifstream plan(arguments[7]);
  for (size_t size; plan >> size;) {
    std::vector<Flip> flips(size);
    for (Flip& flip : flips) plan >> flip.cycle >> flip.variable >> flip.word >> flip.bit;
    if (fork() > 0) {
      int status;
      if (wait(&status) < 0 || status) return 1;
      continue;
    }
    const uint64_t deadline = cycles * (frames.size() - number(6)) + kCyclesToFinish;
    uint64_t cycle = 0;
    lane.before_each_cycle = [&] {
      for (const Flip& flip : flips) {
        if (flip.cycle != cycle) continue;
        const VerilatedVar* target = targets.at(flip.variable);
        static_cast<uint8_t*>(target->datap())[flip.word * target->entSize() + flip.bit / 8] ^= 1 << flip.bit % 8;
        Vtop___024root___eval_settle(lane.root());
      }
      if (++cycle == deadline) throw std::runtime_error("the lane hangs");
    };
    char hung = 0;
    try {
      for (size_t index = number(6); index < frames.size(); index++) lane.convert(frames[index], false, cycles);
      lane.finish(frame, cycles);
    } catch (const std::runtime_error&) {
      hung = 1;
    }
    const uint32_t length = lane.sent.size();
    const std::string record = hung + std::string(reinterpret_cast<const char*>(&length), sizeof length) + lane.sent;
#if VM_COVERAGE
    context.coveragep()->write(std::string(arguments[7]) + "." + std::to_string(getpid()) + ".dat");
#endif
    _exit(std::fwrite(record.data(), record.size(), 1, stdout) != 1 || std::fflush(stdout));
  }
}
