package example.inventory;

import jakarta.persistence.LockModeType;
import java.util.Optional;
import org.springframework.data.jpa.repository.JpaRepository;
import org.springframework.data.jpa.repository.Lock;

interface StockRepository extends JpaRepository<Stock, String> {
  @Lock(LockModeType.PESSIMISTIC_WRITE)
  Optional<Stock> findByItem(String item);
}
