// Running sums along each row, in place, by one worker.
template <bool Reverse, class T> ROUTINE void running_sums(T* values, Offset count, Offset size) {
  for (; count > 0; --count, values += size) {
    T total = values[Reverse ? size - 1 : 0];
    for (Offset j = 1; j < size; ++j) {
      T& value = values[Reverse ? size - 1 - j : j];
      value = total = total + value;
    }
  }
}
