// The `rtl` engine's driver: streams configuration and samples through the Verilated core, and writes out its events.
//
// Input, on stdin, is 64-bit words:  bit 63 set: a configuration write, channel << 48 | address, then its data;
//                                    otherwise a sample, channel << 48 | break << 16 | sample.
// Output, on stdout, is a 64-bit word for each port of each event, and at the end the number of cycles.

#include <cstdint>
#include <cstdio>

#include "Vtop.h"
#include "verilated.h"

namespace {

// Far more cycles than the longest window takes, so a core that does nothing for this long is stuck.
constexpr uint64_t kPatience = 100000000;

// Only a core with more than two basis vectors has these ports. The second overload is chosen where one is missing.
#define OPTIONAL_PORT(name)                                                        \
  template <typename Core>                                                         \
  auto write_##name(const Core& core, int) -> decltype(void(core.events_##name)) { \
    const uint64_t word = core.events_##name;                                      \
    std::fwrite(&word, sizeof word, 1, stdout);                                    \
  }                                                                                  \
  template <typename Core>                                                         \
  void write_##name(const Core&, long) {}
OPTIONAL_PORT(amplitude_2)
OPTIONAL_PORT(amplitude_3)

class Bench {
 public:
  explicit Bench(VerilatedContext* context) : core_(context) {
    core_.config_valid = core_.samples_valid = core_.events_ready = 0;
    core_.rst = 1;
    for (int i = 0; i < 16; i++) tick(core_.rst);
    core_.rst = 0;
    core_.events_ready = 1;
  }

  bool configure(uint64_t word, uint64_t data) {
    core_.config_channel = channel(word);
    core_.config_address = word & 0x3ffff;
    core_.config_data = data;
    if (!transfer(core_.config_valid, core_.config_ready)) return false;
    // A sample that came sooner than this after the write that enables its channel would find it still disabled.
    for (int i = 0; i < 3; i++) tick(core_.idle);
    return true;
  }

  bool push(uint64_t word) {
    core_.samples_channel = channel(word);
    core_.samples_break = (word >> 16) & 1;
    core_.samples_sample = word & 0xffff;
    return transfer(core_.samples_valid, core_.samples_ready);
  }

  bool finish() {
    if (!wait_for(core_.idle)) return false;
    core_.final();
    return std::fwrite(&cycles_, sizeof cycles_, 1, stdout) == 1;
  }

 private:
  static uint64_t channel(uint64_t word) { return (word >> 48) & 0x7fff; }

  bool transfer(CData& valid, const CData& ready) {
    valid = 1;
    const bool done = wait_for(ready);
    valid = 0;
    return done;
  }

  bool wait_for(const CData& signal) {
    for (uint64_t waited = 0; waited < kPatience; waited++) {
      if (tick(signal)) return true;
    }
    std::fprintf(stderr, "the core is stuck at cycle %llu\n", static_cast<unsigned long long>(cycles_));
    return false;
  }

  // Runs one clock cycle, and returns what `signal` was at its rising edge.
  bool tick(const CData& signal) {
    core_.clk = 0;
    core_.eval();
    const bool high = signal;
    if (core_.events_valid && core_.events_ready) {
      const uint64_t event[] = {core_.events_channel,  core_.events_arrival,  core_.events_height,
                                core_.events_variance, core_.events_baseline, core_.events_prior_level,
                                core_.events_flags};
      std::fwrite(event, sizeof event, 1, stdout);
      write_amplitude_2(core_, 0);
      write_amplitude_3(core_, 0);
    }
    core_.clk = 1;
    core_.eval();
    cycles_++;
    return high;
  }

  Vtop core_;
  uint64_t cycles_ = 0;
};

}  // namespace

int main() {
  // Memories power up full of noise, as they may on a real device.
  VerilatedContext context;
  context.randReset(2);
  context.randSeed(1);
  Bench bench(&context);

  uint64_t word, data;
  while (std::fread(&word, sizeof word, 1, stdin) == 1) {
    const bool ok = word >> 63 ? std::fread(&data, sizeof data, 1, stdin) == 1 && bench.configure(word, data)
                               : bench.push(word);
    if (!ok) return 1;
  }
  if (!bench.finish() || std::fflush(stdout) != 0 || std::ferror(stdout)) return 1;
  return 0;
}
